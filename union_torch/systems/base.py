"""What recognisers and speaker identifiers share: a front end, an acoustic model, and the way audio reaches them."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from union_torch._files import PathLike
from union_torch._names import look_up, unknown
from union_torch.config import Config
from union_torch.data.audio import as_waveform, read_audio
from union_torch.data.manifest import Utterance
from union_torch.functional.spectra import is_steady
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM, NoiseEstimate
from union_torch.systems.compensators import COMPENSATIONS, NOISE_ESTIMATES, NONE, recorded_noise
from union_torch.systems.methods import Method, parse_scorer
from union_torch.systems.model_file import write_model
from union_torch.systems.observation import Observation
from union_torch.systems.parts import make_acoustic_model, make_front_end, make_gmm
from union_torch.systems.pieces import Live, Window, windows
from union_torch.systems.scorers import Shape

Audio = PathLike | Utterance | Tensor | np.ndarray
Result = TypeVar("Result")
# Frames times classes in a batch, by device type: on a CPU it should stay near the cache, and a GPU must be filled.
_BATCH_SCORES = {"cpu": 1 << 18}
_LARGE_BATCH_SCORES = 1 << 23
_NOISE_RECORDING_SECONDS = 30
_FAINT_LEVEL = -5.0  # About 22 dB below the training data.


class Part(NamedTuple):
    """A window of a recording, and what the system made of it."""

    window: Window
    found: Any


class System(nn.Module, Generic[Result]):
    """The base of :class:`~union_torch.Recognizer` and :class:`~union_torch.SpeakerIdentifier`.

    Attributes:
        config: The settings.
        labels: The words or the speakers.
        front_end: From waveforms to features.
        acoustic_model: A :class:`~union_torch.nn.DiagonalGMM`, or the networks.
        environments: The noise that each of the ``environment_models`` was trained in.
    """

    _column: ClassVar[str]  # The manifest column that holds the truth.
    _overlap: ClassVar[bool]  # Whether the windows of a long recording overlap.

    def __init__(self, config: Config, labels: Sequence[str], classes: int, environments: Sequence[str]) -> None:
        super().__init__()
        self.config, self.labels, self.environments, self._classes = config, list(labels), list(environments), classes
        self.front_end = make_front_end(config.front_end)
        streams, max_order = self.front_end.streams, config.scoring.max_order
        if max_order is not None and max_order >= len(streams):
            raise ValueError(f"scoring.max_order must be below the number of streams, {len(streams)}; got {max_order}")
        self._shape = Shape(
            len(streams),
            self.front_end.stream_bands,
            len(streams) // 2 if max_order is None else max_order,
            config.task == "words" and config.model.grammar == "isolated",
            self.front_end.hop_length / self.sample_rate,
            config.model.silence_states if config.task == "words" else 0,
        )
        with torch.random.fork_rng(devices=[]):  # Loading a model must not move the caller's random stream.
            self.acoustic_model = make_acoustic_model(config, classes, streams, 1 + len(environments))
            self.environment_models = nn.ModuleList(make_gmm(config, classes, streams) for _ in environments)
        try:
            self._method()
        except ValueError as error:
            raise ValueError(f"{error}; change scoring.default or scoring.compensation") from None

    @property
    def sample_rate(self) -> int:
        return self.front_end.sample_rate

    def forward(
        self,
        waveforms: Tensor,
        lengths: Tensor | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = "track",
    ) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores ``(batch, frames, classes)`` and their lengths, from audio at ``sample_rate``."""
        if waveforms.dim() != 2:
            raise ValueError(f"waveforms must be (batch, samples), not {tuple(waveforms.shape)}")
        method = self._method(scoring, order, compensation, noise_estimate, self.sample_rate)
        seen = method.compensate(self._observe(waveforms, lengths, method))
        return method.scorer.score_frames(seen).scores, seen.lengths

    def save(self, path: PathLike) -> None:
        """Write the model file, which :func:`union_torch.load` reads."""
        write_model(path, self.state_dict(), self._metadata())

    def _metadata(self) -> dict[str, Any]:
        return {"config": self.config.to_dict(), "labels": self.labels, "environments": self.environments}

    @property
    def _gmm(self) -> DiagonalGMM:
        if not isinstance(self.acoustic_model, DiagonalGMM):
            raise ValueError("that needs a model of Gaussians, and this one is a network")
        return self.acoustic_model

    def _method(
        self,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = "track",
        sample_rate: int | None = None,
    ) -> Method:
        """Fill in the model's defaults, and refuse a pairing that makes no sense."""
        defaults = self.config.scoring
        scorer = parse_scorer(defaults.default if scoring is None else scoring, order, self._shape)
        if scorer.needs_words and self.config.task != "words":
            raise ValueError(f"the scorer {scorer.name} needs states with durations, which a speaker's model lacks")
        name = (defaults.compensation if scoring is None else NONE) if compensation is None else compensation.strip()
        entry = look_up("compensation", name, COMPENSATIONS)
        try:
            if entry.needs_gaussians and not isinstance(self.acoustic_model, DiagonalGMM):
                raise ValueError("it works on Gaussians, and the model is a network")
            if entry.needs_union and not scorer.frame_scorer.drops_streams:
                raise ValueError(f"it tells a union which streams to drop, and {scorer} drops none")
            if entry.needs_environments and not self.environments:
                raise ValueError("there are no environments to choose from; train with --noise and --environments")
            step = entry.build(self.front_end)
        except ValueError as error:
            raise ValueError(f"the compensation {name} does not suit here: {error}") from None
        return Method(scorer, name, step, self._noise_estimator(noise_estimate, sample_rate))

    def _noise_estimator(self, source: Audio, sample_rate: int | None) -> Callable[[Observation], NoiseEstimate]:
        if isinstance(source, str) and source in NOISE_ESTIMATES:
            return NOISE_ESTIMATES[source]
        if isinstance(source, str) and source.isalpha() and not os.path.exists(source):  # noqa: PTH110
            raise unknown("noise estimate", source, [*NOISE_ESTIMATES, "or a recording of the noise"])
        waveform = self._waveform(source, sample_rate)[: _NOISE_RECORDING_SECONDS * self.sample_rate]
        return partial(recorded_noise, torch.tensor(waveform))

    def _waveform(self, audio: Audio, sample_rate: int | None = None, channel: int | None = None) -> np.ndarray:
        """Any kind of input as mono samples at the model's rate."""
        name = str(audio) if isinstance(audio, str | os.PathLike | Utterance) else "the waveform"
        if isinstance(audio, Utterance):
            waveform = audio.read(self.sample_rate, channel)
        elif isinstance(audio, str | os.PathLike):
            waveform, _ = read_audio(audio, self.sample_rate, channel=channel)
        elif sample_rate is None:
            raise ValueError(f"a waveform needs its sample_rate; the model itself works at {self.sample_rate} Hz")
        else:
            if isinstance(audio, Tensor):
                audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
            waveform = as_waveform(audio, sample_rate, self.sample_rate, channel)
        if len(waveform) < self.front_end.frame_length:
            found, needed = (
                1000 * samples / self.sample_rate for samples in (len(waveform), self.front_end.frame_length)
            )
            raise ValueError(f"{name} lasts {found:.3g} ms, which is shorter than one frame of {needed:.3g} ms")
        return waveform

    def _batches(self, waveforms: Sequence[np.ndarray]) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Group waveforms of like length. Gives their positions, and the padded batch and its lengths on the device."""
        device = self.front_end.filters.device
        frames = _BATCH_SCORES.get(device.type, _LARGE_BATCH_SCORES) // max(self._classes, 64)
        for group in bucket([len(waveform) for waveform in waveforms], frames * self.front_end.hop_length):
            lengths = torch.tensor([len(waveforms[index]) for index in group])
            yield group, self._pad([waveforms[index] for index in group]), lengths.to(device)

    def _pad(self, waveforms: Sequence[np.ndarray]) -> Tensor:
        padded = pad_sequence([torch.tensor(waveform) for waveform in waveforms], batch_first=True)
        return padded.to(self.front_end.filters.device)

    def _observe(
        self, waveforms: Tensor, lengths: Tensor | None, method: Method, added: Tensor | None = None
    ) -> Observation:
        front_end, model = self.front_end, self.acoustic_model
        log_mel, lengths = front_end.log_mel(waveforms, lengths)
        level = front_end.level(log_mel, lengths)
        return Observation(
            front_end,
            model.mixtures() if isinstance(model, DiagonalGMM) else model,
            front_end.normalize(log_mel, level),
            lengths,
            level,
            method.estimate_noise,
            added,
            [model.mixtures() for model in self.environment_models],  # type: ignore[operator]
        )

    @torch.no_grad()
    def _run(
        self, waveforms: Sequence[np.ndarray], method: Method, added: Sequence[np.ndarray] | None = None, count: int = 1
    ) -> list[Result]:
        """Decide on recordings. ``added`` is the noise in each, for an oracle; ``count`` is the strings wanted."""
        lives = [Live.find(waveform, self.sample_rate) for waveform in waveforms]
        sounds = [live.cut(waveform) for live, waveform in zip(lives, waveforms, strict=True)]
        noises = None if added is None else [live.cut(noise) for live, noise in zip(lives, added, strict=True)]
        pieces = [
            (index, window)
            for index, sound in enumerate(sounds)
            if len(sound) >= self.front_end.frame_length
            for window in self._windows(len(sound), count)
        ]

        def cut(sources: Sequence[np.ndarray], chosen: Sequence[tuple[int, Window]]) -> list[np.ndarray]:
            return [sources[index][window.start : window.stop] for index, window in chosen]

        parts: list[list[Part]] = [[] for _ in waveforms]
        for group, padded, lengths in self._batches(cut(sounds, pieces)):
            chosen = [pieces[place] for place in group]
            seen = self._observe(padded, lengths, method, None if noises is None else self._pad(cut(noises, chosen)))
            # Level normalisation would turn a faint, steady hiss up until it sounded like a word.
            faint = (seen.level.flatten() < _FAINT_LEVEL) & (lengths > self.sample_rate // 4)
            silent = faint & is_steady(seen.log_mel, seen.lengths)
            decisions = self._decide(method.compensate(seen), method, count)
            for (index, window), found, skip in zip(chosen, decisions, silent.tolist(), strict=True):
                parts[index] += [] if skip else [Part(window, found)]
        return [
            self._join(sorted(found, key=lambda part: part.window), live, method)
            for found, live in zip(parts, lives, strict=True)
        ]

    def _windows(self, samples: int, count: int) -> list[Window]:
        return windows(samples, self.sample_rate, overlap=self._overlap)

    def _order_counts(self, orders: Tensor, mask: Tensor) -> list[list[int]]:
        """How many of the chosen frames ``(batch, frames)`` have each order, ``(batch, streams + 1)``."""
        counts = orders.new_zeros(len(orders), self._shape.streams + 1)
        return counts.scatter_add(1, orders, mask.long()).tolist()

    def _decide(self, seen: Observation, method: Method, count: int) -> Sequence[Any]:
        """What is found in each window of a batch, as Python values.

        Small tensors that outlive their batch would pin the heap, and memory would grow over a long recording.
        """
        raise NotImplementedError

    def _join(self, parts: Sequence[Part], live: Live, method: Method) -> Result:
        """A recording's result, from its windows that are not silent."""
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
