"""What a system made of one recording, frame by frame, and a picture of it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from union_torch._files import PathLike, replacing
from union_torch.nn import Evidence
from union_torch.systems import Recognition, Recognizer, SpeakerIdentifier, Word
from union_torch.systems.base import Audio, Part
from union_torch.systems.pieces import Live, Window

_MAX_SECONDS = 60
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Inspection:
    """One recording, less any dead air.

    Attributes:
        title: The answer and the method.
        words: The words, or none for a speaker.
        times: The second at which each frame starts, ``(frames,)``.
        frame_seconds: The time from one frame to the next.
        log_mel: The spectrum, ``(frames, channels)``.
        channel_hz: The centre of each channel.
        orders: How many streams the best class took to be corrupt, ``(frames,)``.
        clean: Each stream's probability of being clean, given that class and order, ``(frames, streams)``.
        stream_names: The frequencies of each stream.
    """

    title: str
    words: tuple[Word, ...]
    times: np.ndarray
    frame_seconds: float
    log_mel: np.ndarray
    channel_hz: np.ndarray
    orders: np.ndarray
    clean: np.ndarray
    stream_names: list[str]

    def draw(self, path: PathLike) -> None:
        """Save the picture, in the format that the path's suffix names."""
        check_picture(path)
        from union_torch.evaluation.plots import inspection_figure

        with replacing(path) as temporary:
            inspection_figure(self).savefig(temporary, dpi=100)


def check_picture(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise ValueError(f"the picture {path} must end in one of {', '.join(_PICTURES)}")


@dataclass
class _Witness(Evidence):
    """Passes evidence on, and notes the offsets and weights that a scorer asks for."""

    evidence: Evidence
    asked: list[Tensor | None] = field(default_factory=list)

    @property
    def num_streams(self) -> int:
        return self.evidence.num_streams

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        self.asked = [offsets, weights]
        return self.evidence.union(max_order, offsets, weights)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        return self.evidence.per_stream(coarse=coarse)


@torch.no_grad()
def inspect(
    system: Recognizer | SpeakerIdentifier,
    audio: Audio,
    sample_rate: int | None = None,
    *,
    scoring: str | None = None,
    order: int | None = None,
    compensation: str | None = None,
    noise_estimate: Audio = "track",
    channel: int | None = None,
) -> Inspection:
    """Look inside one decision. The arguments are those of :meth:`union_torch.Recognizer.recognize_batch`."""
    method, front_end = system._method(scoring, order, compensation, noise_estimate, sample_rate), system.front_end
    waveform, rate = system._waveform(audio, sample_rate, channel), system.sample_rate
    live = Live.find(waveform, rate)
    sound = live.cut(waveform)
    if not front_end.frame_length <= len(sound) <= _MAX_SECONDS * rate:
        raise ValueError(f"inspect takes from one frame to {_MAX_SECONDS} s of sound, not {len(sound) / rate:.3g} s")
    plain = system._observe(system._pad([sound]), None, method)
    seen = method.compensate(plain)
    witness = _Witness(seen.evidence)
    seen = seen.with_evidence(witness)

    result = system._join(
        [Part(Window(0, len(sound), 0, len(sound)), system._decide(seen, method, 1)[0])], live, method
    )
    if isinstance(system, Recognizer):
        _, paths, orders = method.scorer.decode(seen, system._search(method))
        assert system._grammar.columns is not None
        classes = system._grammar.columns.to(paths.device)[paths[0, 0].clamp_min(0)]
    else:
        totals, orders = method.scorer.pool(seen)
        classes = totals[0, :-1].argmax().expand(orders.shape[1])
    frames = torch.arange(len(classes), device=classes.device)
    chosen = orders[0, frames, classes]

    hop, words = front_end.hop_length, result.words if isinstance(result, Recognition) else ()
    starts = (frame * hop + (front_end.frame_length - hop) / 2 for frame in range(len(classes)))
    bin_hz = np.linspace(0, rate / 2, len(front_end.filters))
    channel_hz = bin_hz @ (front_end.filters / front_end.filters.sum(0)).numpy(force=True)
    kinds = front_end.to_streams(
        torch.arange(front_end.deltas + 1).to(front_end.filters.device)[:, None].expand(-1, len(front_end.transform))
    )
    names = [
        f"{'Δ' * int(kind.min())} {channel_hz[used].min():.0f}-{channel_hz[used].max():.0f} Hz".strip()
        for kind, used in zip(
            kinds.split(front_end.streams), front_end.stream_channels.numpy(force=True) > 0, strict=True
        )
    ]
    return Inspection(
        f"{getattr(result, system._column)}  (scoring {method.scorer}, compensation {method.compensation})",
        words,
        np.array([live.restore(start, is_end=False) for start in starts]) / rate,
        hop / rate,
        (plain.log_mel[0] + front_end.reference_levels * front_end.normalize_level).numpy(force=True),
        channel_hz,
        chosen.numpy(force=True),
        _clean_probabilities(witness, classes, chosen).numpy(force=True),
        names,
    )


@torch.enable_grad()
def _clean_probabilities(witness: _Witness, classes: Tensor, orders: Tensor) -> Tensor:
    """The gradient of a union by a stream's score is the probability that the stream is kept."""
    (offsets, weights), streams = witness.asked, witness.num_streams
    if weights is not None:
        return (weights / weights.max()).reshape(1, streams).expand(len(classes), -1)
    nudge = torch.zeros(1, len(classes), streams, device=classes.device, requires_grad=True)
    union = witness.evidence.union(streams - 1, -nudge if offsets is None else offsets - nudge)[0]
    along = union[torch.arange(len(classes), device=classes.device), classes, orders.clamp_max(streams - 1)]
    return torch.autograd.grad(along, nudge, (orders < streams).to(along.dtype))[0][0]
