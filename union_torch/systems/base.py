"""What recognisers and speaker identifiers share: a front end, an acoustic model, and the way audio reaches them."""

import inspect
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from union_torch._files import PathLike
from union_torch._names import look_up
from union_torch.config import Config, FrontEndConfig
from union_torch.data.audio import as_waveform, read_audio
from union_torch.data.manifest import Utterance
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM, FrequencyFiltered, FrontEnd, FullbandMFCC, SubbandMFCC
from union_torch.systems.model_file import write_model
from union_torch.systems.scorers import Observation, Scorer, parse_scorer

Audio = PathLike | Utterance | Tensor | np.ndarray
Result = TypeVar("Result")
FRONT_ENDS = {"subband-mfcc": SubbandMFCC, "fullband-mfcc": FullbandMFCC, "frequency-filtered": FrequencyFiltered}
# Frames times classes in a batch, by device type: on a CPU it should stay near the cache, and a GPU must be filled.
_BATCH_SCORES = {"cpu": 1 << 19}
_LARGE_BATCH_SCORES = 1 << 23


class System(nn.Module, Generic[Result]):
    """The base of :class:`~union_torch.Recognizer` and :class:`~union_torch.SpeakerIdentifier`.

    Attributes:
        config: The settings.
        labels: The words or the speakers.
        front_end: From waveforms to features.
        gmm: The acoustic model.
    """

    _column: ClassVar[str]  # The manifest column that holds the truth.

    def __init__(self, config: Config, labels: Sequence[str], classes: int) -> None:
        super().__init__()
        self.config, self.labels = config, list(labels)
        self.front_end = _make_front_end(config.front_end)
        streams, max_order = len(self.front_end.streams), config.scoring.max_order
        self._max_order = streams // 2 if max_order is None else max_order
        if self._max_order >= streams:
            raise ValueError(f"scoring.max_order must be below the number of streams, {streams}; got {max_order}")
        with torch.random.fork_rng(devices=[]):  # Loading a model must not move the caller's random stream.
            self.gmm = DiagonalGMM(classes, config.model.gaussians, self.front_end.streams)
        self._scorer(None)

    @property
    def sample_rate(self) -> int:
        return self.front_end.sample_rate

    def forward(
        self, waveforms: Tensor, lengths: Tensor | None = None, *, scoring: str | None = None, order: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores ``(batch, frames, classes)`` and their lengths, from audio at ``sample_rate``."""
        observation = self._observe(waveforms, lengths)
        return self._scorer(scoring, order).score_frames(observation).scores, observation.lengths

    def save(self, path: PathLike) -> None:
        """Write the model file, which :func:`union_torch.load` reads."""
        write_model(path, self.state_dict(), self._metadata())

    def _metadata(self) -> dict[str, Any]:
        return {"config": self.config.to_dict(), "labels": self.labels}

    def _scorer(self, scoring: str | None, order: int | None = None) -> Scorer:
        spec = self.config.scoring.default if scoring is None else scoring
        return parse_scorer(spec, order, self._max_order, len(self.front_end.streams))

    def _waveform(self, audio: Audio, sample_rate: int | None = None) -> np.ndarray:
        """Any kind of input as mono samples at the model's rate."""
        name = str(audio) if isinstance(audio, str | os.PathLike | Utterance) else "the waveform"
        if isinstance(audio, Utterance):
            waveform = audio.read(self.sample_rate)
        elif isinstance(audio, str | os.PathLike):
            waveform, _ = read_audio(audio, self.sample_rate)
        elif sample_rate is None:
            raise ValueError(f"a waveform needs its sample_rate; the model itself works at {self.sample_rate} Hz")
        else:
            if isinstance(audio, Tensor):
                audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
            waveform = as_waveform(audio, sample_rate, self.sample_rate)
        if len(waveform) < self.front_end.frame_length:
            found, needed = (
                1000 * samples / self.sample_rate for samples in (len(waveform), self.front_end.frame_length)
            )
            raise ValueError(f"{name} lasts {found:.3g} ms, which is shorter than one frame of {needed:.3g} ms")
        return waveform

    def _batches(self, waveforms: Sequence[np.ndarray]) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Group waveforms of like length. Gives their positions, and the padded batch and its lengths on the device."""
        like = self.gmm.means
        frames = _BATCH_SCORES.get(like.device.type, _LARGE_BATCH_SCORES) // len(like)
        for group in bucket([len(waveform) for waveform in waveforms], frames * self.front_end.hop_length):
            padded = pad_sequence([torch.tensor(waveforms[index]) for index in group], batch_first=True)
            lengths = torch.tensor([len(waveforms[index]) for index in group])
            yield group, padded.to(like.device), lengths.to(like.device)

    def _observe(self, waveforms: Tensor, lengths: Tensor | None) -> Observation:
        features, lengths = self.front_end(waveforms, lengths)
        return Observation(features, lengths, self.gmm.evidence(features))

    @torch.no_grad()
    def _run(self, waveforms: Sequence[np.ndarray], scorer: Scorer) -> list[Result]:
        results: dict[int, Result] = {}
        for group, padded, lengths in self._batches(waveforms):
            results.update(zip(group, self._decide(self._observe(padded, lengths), scorer), strict=True))
        return [results[index] for index in range(len(waveforms))]

    def _decide(self, observation: Observation, scorer: Scorer) -> list[Result]:
        raise NotImplementedError

    def _min_frames(self, truth: str) -> int:
        """The length of the shortest path through :meth:`_truth_graph`."""
        return 1

    def _truth_graph(self, truth: str) -> Graph:
        """The unweighted graph of all the ways in which the classes can give an utterance's words or speaker."""
        raise NotImplementedError


def bucket(lengths: Sequence[int], budget: int) -> list[list[int]]:
    """Group positions, from the shortest item up, so that no group of several exceeds the budget once padded."""
    groups: list[list[int]] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not groups or (len(groups[-1]) + 1) * lengths[index] > budget:
            groups.append([])
        groups[-1].append(index)
    return groups


def _make_front_end(config: FrontEndConfig) -> FrontEnd:
    settings = {name: value for name, value in asdict(config).items() if value is not None}
    kind = look_up("front end", settings.pop("kind"), FRONT_ENDS)
    for name in settings.keys() - inspect.signature(kind).parameters - inspect.signature(FrontEnd).parameters.keys():
        raise ValueError(f"front_end.{name} does not apply to {config.kind}; set it to null")
    return kind(**settings)
