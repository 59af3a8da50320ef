"""From any input to the channels that a model hears: read it, run the signal stages, and choose or mix."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.data.audio import lone_channel, mix_channels, pick_channel
from union_torch.functional._checks import resolve_lengths
from union_torch.functional.features import frame_mask
from union_torch.registry import roles
from union_torch.systems.sound.crossfade import in_windows, is_one_window
from union_torch.systems.sound.inputs import Audio, audio_name, to_channels, to_numpy
from union_torch.systems.sound.stages import make_stages, stage_is, stage_names
from union_torch.systems.sound.windows import is_plain_array

_SAME = 1e-3  # Of the peak.


class AudioModel(Protocol):
    """What the sound's half needs to know of a model. ``shortest`` is the fewest samples that it can take."""

    config: Config
    labels: list[str]
    truth_column: ClassVar[str]

    @property
    def sample_rate(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def shortest(self) -> int: ...


class SignalChain:
    """Reads audio for a model, runs its signal stages, and mixes the channels that are left.

    Args:
        model: Gives the rate, the device and the usual stages.
        stages: Others, as a list or joined by commas.
        channel: As in ``Options``.
    """

    _second_view: torch.nn.Module | None = None

    def __init__(
        self, model: AudioModel, stages: Sequence[str] | str | None = None, *, channel: int | str | None = None
    ) -> None:
        self.model, self.channel = model, channel
        self.stages = self._make(
            _in_order(stage_names(model.config.signal.stages if stages is None else stages), channel)
        )

    def _make(self, names: Sequence[str]) -> list[tuple[str, torch.nn.Module]]:
        return [(name, stage.to(self.model.device)) for name, stage in make_stages(names, self.model.sample_rate)]

    def enhance(self, *, as_second_view: bool) -> None:
        """Add the enhancer, unless it is among the stages: for ``views``, or else as the first stage."""
        if roles.ENHANCER in (names := [name for name, _ in self.stages]):
            return
        (enhancer,) = self._make([roles.ENHANCER])
        if as_second_view:
            self._second_view = enhancer[1]
            return
        # It would change each microphone in its own way, which steering cannot follow.
        after_joining = (place for place, name in enumerate(names, 1) if stage_is(name, "joins"))
        self.stages.insert(next(after_joining, 0), enhancer)

    def read(self, audio: Audio, sample_rate: int | None = None, channel: int | str | None = None) -> np.ndarray:
        """``(channels, samples)`` at the model's rate. If nothing needs the channels apart, they are mixed at once."""
        number = None if isinstance(channel, str) else channel
        return self.accept(to_channels(audio, sample_rate, self.model.sample_rate, number), audio, channel)

    def accept(self, channels: np.ndarray, audio: Audio, channel: int | str | None) -> np.ndarray:
        """The same, for what has been read of ``audio``."""
        rate, needed = self.model.sample_rate, self.model.shortest
        if channels.shape[1] < needed:
            raise ValueError(
                f"{audio_name(audio)} lasts {1000 * channels.shape[1] / rate:.3g} ms, "
                f"which is shorter than one frame of {1000 * needed / rate:.3g} ms"
            )
        return channels if self.stages or isinstance(channel, str) else mix_channels(channels)[None]

    def steps(self, channels: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """What each stage makes of the last one's channels, under its name."""
        for name, stage in self.stages:
            with standard_torch(grad=False):
                # A windowed stage leaves its input alone, which saves a copy of a long recording.
                is_shared = getattr(stage, "windowed", False) and is_plain_array(channels)
                batch = (torch.as_tensor if is_shared else torch.tensor)(channels, device=self.model.device)[None]
                channels = apply_stage(name, stage, batch)[0].float().numpy(force=True)
            yield name, channels

    def after_stages(self, channels: np.ndarray) -> np.ndarray:
        for _, treated in self.steps(channels):
            channels = treated
        return channels

    def microphones(self, channels: np.ndarray) -> np.ndarray:
        """All the channels if they are to be united, and else their mix alone."""
        return channels if self.channel == roles.UNITED else mix_channels(channels)[None]

    def views(self, channels: np.ndarray) -> np.ndarray:
        """``(views, microphones, samples)``. There is no second view if the enhancer leaves the sound alone."""
        microphones = self.microphones(channels)[None]
        if self._second_view is None:
            return microphones
        with standard_torch(grad=False):
            both = self._with_views(torch.tensor(microphones, device=self.model.device)).numpy(force=True)
        return both.reshape(-1, *microphones.shape[1:])

    def _with_views(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        if self._second_view is None or not waveforms.numel():
            return waveforms
        enhanced = apply_stage(roles.ENHANCER, self._second_view, waveforms, lengths)
        present = frame_mask(
            resolve_lengths(lengths, waveforms.shape[:1], waveforms.shape[-1], waveforms.device), waveforms.shape[-1]
        )
        change, peak = ((part * present[:, None]).abs().amax((1, 2)) for part in (enhanced - waveforms, waveforms))
        return torch.cat([waveforms, enhanced], 1) if (change > _SAME * peak).any() else waveforms

    def __call__(self, channels: np.ndarray) -> np.ndarray:
        return mix_channels(self.after_stages(channels))

    def of_batch(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        """The ``views`` of padded ``(batch, channels, samples)``, with gradients."""
        if self.channel is not None and not isinstance(self.channel, str):
            waveforms = waveforms[:, pick_channel(self.channel, waveforms.shape[1], "the waveform")]
        for name, stage in self.stages:
            waveforms = apply_stage(name, stage, waveforms, lengths)
        if self.channel == roles.UNITED or waveforms.shape[1] == 1 or not len(waveforms):
            return self._with_views(waveforms, lengths)
        choices = map(lone_channel, unpadded(waveforms, lengths))
        rows = [row.mean(0) if alone is None else row[alone] for row, alone in zip(waveforms, choices, strict=True)]
        return self._with_views(torch.stack(rows)[:, None], lengths)


def _in_order(names: list[str], channel: int | str | None) -> list[str]:
    """Put in the beamformer if the channel asks for it, and refuse the stages that do not go with the channel."""
    if channel == roles.BEAMFORMER and roles.BEAMFORMER not in names:
        place = 1 if names and stage_is(names[0], "precedes_joining") else 0
        names.insert(place, roles.BEAMFORMER)
    for name in names:
        if stage_is(name, "separates"):
            raise ValueError(
                f"the signal stage {name} gives a channel for each talker; write them with union-torch enhance, "
                "and then pick one with --channel"
            )
        if stage_is(name, "joins") and channel not in (None, roles.BEAMFORMER):
            raise ValueError(f"the signal stage {name} joins all the channels, so it cannot go with channel {channel}")
    return names


def unpadded(waveforms: Tensor, lengths: Tensor | None) -> list[np.ndarray]:
    """The channels of each recording of a padded batch."""
    lengths = resolve_lengths(lengths, waveforms.shape[:1], waveforms.shape[-1], waveforms.device)
    return [row[:, :length] for row, length in zip(to_numpy(waveforms), lengths.tolist(), strict=True)]


def apply_stage(name: str, stage: Any, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
    if not getattr(stage, "windowed", False) or waveforms.shape[1] == 1 or is_one_window(waveforms, stage.sample_rate):
        return _run(name, stage, waveforms, lengths)
    (batch, _, samples), result = waveforms.shape, None
    lengths = resolve_lengths(lengths, waveforms.shape[:1], samples, waveforms.device)
    for row, length in enumerate(lengths.clamp_min(1).tolist()):
        done = 0
        for part in in_windows([waveforms[None, row, :, :length]], stage.sample_rate, partial(_run, name, stage)):
            if result is None:  # Parts that were kept until the end would pin the heap between the windows' spectra.
                result = part.new_zeros(batch, part.shape[1], samples)
            result[row, :, done : (done := done + part.shape[-1])] = part[0]
    assert result is not None
    return result


def _run(name: str, stage: torch.nn.Module, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
    result = stage(waveforms, resolve_lengths(lengths, waveforms.shape[:1], waveforms.shape[-1], waveforms.device))
    if result.dim() != 3 or result.shape[::2] != waveforms.shape[::2]:
        raise ValueError(
            f"the signal stage {name} must keep the batch and the samples of (batch, channels, samples), "
            f"but turned {tuple(waveforms.shape)} into {tuple(result.shape)}"
        )
    return result
