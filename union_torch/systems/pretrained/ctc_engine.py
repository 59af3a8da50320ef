"""The engine of a CTC network, which takes samples and has a front end of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch.functional._checks import resolve_lengths
from union_torch.functional.features import frame_count, frame_start
from union_torch.migrations.pickles import opens_old_pickles
from union_torch.nn import Evidence, StreamScores
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.scoring_engine import ScoringEngine
from union_torch.systems.words.results import Recognition

_LEAST_SECONDS = 0.1, 0.2, 0.32  # Shorter sound is padded, to the first of these that the network takes.


@opens_old_pickles
class CTCNetwork(nn.Module):
    """Gives log-probabilities of tokens. It takes one recording at a time, as padding changes what many networks give.

    It is also all that scorers and searches are told of a front end: when its frames lie, and that it has one stream.
    """

    def __init__(self, network: nn.Module, extractor: Any) -> None:
        super().__init__()
        self.network, self._extractor = network, extractor
        self.sample_rate: int = extractor.sampling_rate
        short, long = (self._logits(torch.zeros(round(seconds * self.sample_rate))) for seconds in (0.32, 0.96))
        self.hop_length, self.classes = round(0.64 * self.sample_rate / (len(long) - len(short))), long.shape[1]
        self._least_seconds = next(filter(self._can_take, _LEAST_SECONDS), _LEAST_SECONDS[-1])

    def _can_take(self, seconds: float) -> bool:
        """Convolutions that are not padded fail on too little sound."""
        try:
            return len(self._logits(torch.zeros(round(seconds * self.sample_rate)))) > 0
        except (RuntimeError, ValueError):
            return False

    @property
    def frame_length(self) -> int:
        return self.hop_length + self.sample_rate // 200  # As in wav2vec2.

    @property
    def streams(self) -> list[int]:
        return [self.classes]

    def frame_start(self, frame: int) -> float:
        return frame_start(frame, self.frame_length, self.hop_length)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From padded ``(batch, samples)`` to ``(batch, frames, tokens)`` and the frames of each."""
        if (longest := waveforms.shape[-1]) < self.frame_length:
            raise ValueError(f"waveforms of {longest} samples are shorter than one frame, {self.frame_length} samples")
        lengths = resolve_lengths(lengths, waveforms.shape[:1], longest, waveforms.device)
        counts, rows = frame_count(lengths, self.frame_length, self.hop_length), []
        frames = torch.arange((longest - self.frame_length) // self.hop_length + 1)
        for waveform, count in zip(waveforms, counts.tolist(), strict=True):
            samples = waveform[: (count - 1) * self.hop_length + self.frame_length]
            logits = self._logits(
                pad(samples, (0, max(0, round(self._least_seconds * self.sample_rate) - len(samples))))
            )
            rows.append(logits[frames.clamp_max(len(logits) - 1)].log_softmax(-1))
        return torch.stack(rows), counts

    def _logits(self, samples: Tensor) -> Tensor:
        inputs = self._extractor(samples.numpy(force=True), sampling_rate=self.sample_rate, return_tensors="pt")
        return self.network(**inputs.to(samples.device)).logits[0].float()


@dataclass(frozen=True)
class NetworkOutput:
    """What a scorer is given in place of an ``Observation``. There are no features."""

    info: ModelInfo
    waveforms: Tensor
    lengths: Tensor
    shape: tuple[int, ...]
    evidence: Evidence

    @property
    def background(self) -> NoReturn:
        raise ValueError("that needs to know the features of clean speech, and another's network does not tell them")

    def with_evidence(self, evidence: Evidence) -> Self:
        return replace(self, evidence=evidence)


class CTCEngine(ScoringEngine[Recognition]):
    """Its evidence is one stream: the network's log-probability of each token.

    Attributes:
        blanks: The blank, and after it any tokens whose probability is added to the blank's.
    """

    blanks: Sequence[int] = ()

    def observe(self, waveforms: Tensor, lengths: Tensor | None, added_noise: Tensor | None = None) -> Any:
        log_probabilities, frames = self.info.front_end(waveforms, lengths)
        if len(self.blanks) > 1:
            merged = log_probabilities[..., self.blanks].logsumexp(-1, keepdim=True)
            log_probabilities = log_probabilities.index_copy(-1, frames.new_tensor(self.blanks[:1]), merged)
        evidence = StreamScores(log_probabilities[..., None])
        return NetworkOutput(self.info, waveforms, frames, log_probabilities.shape[:2], evidence)
