"""Training data: from a manifest to batches of features, each utterance with the graph of its truth."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import soxr
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch._progress import track
from union_torch.data import Utterance
from union_torch.graph import Graph
from union_torch.systems.base import System, bucket


class Batch(NamedTuple):
    features: Tensor
    lengths: Tensor
    graphs: Graph


class Corpus(torch.utils.data.Dataset[Batch]):
    """The utterances' features, in batches of like length. Making it calibrates the system's level normalisation.

    Attributes:
        mean: The mean of all the features, ``(D,)``.
        variance: Their variance.
    """

    @torch.no_grad()
    def __init__(self, system: System, utterances: Sequence[Utterance], progress: bool = False) -> None:
        front_end, change = system.front_end, system.config.training.speed_change
        spectra, too_short = [], []
        graphs: list[Graph] = []
        for utterance in track(utterances, "Reading audio", progress):
            waveform, truth = system._waveform(utterance), getattr(utterance, system._column)
            needed = front_end.frame_length + (system._min_frames(truth) - 1) * front_end.hop_length
            if len(waveform) < needed:
                too_short.append(utterance)
                continue
            copies = [waveform, *(soxr.resample(waveform, speed, 1) for speed in (1 - change, 1 + change) if change)]
            spectra += [front_end.log_mel(torch.tensor(copy)) for copy in copies if len(copy) >= needed]
            graphs += [system._truth_graph(truth)] * (len(spectra) - len(graphs))
        if too_short:
            _report_too_short(system, utterances, too_short)

        peaks = torch.cat([front_end.peak_levels(*spectrum) for spectrum in spectra])
        front_end.reference_levels.copy_(peaks.median(0).values)
        self._features = [
            front_end.features(front_end.normalize(log_mel, front_end.level(log_mel, length)), length)
            for log_mel, length in spectra
        ]
        self._groups = bucket([len(features) for features in self._features], system.config.training.batch_frames)
        self._graphs = [Graph.stack([graphs[index] for index in group]) for group in self._groups]

        frames = sum(len(features) for features in self._features)
        self.mean = torch.stack([features.double().sum(0) for features in self._features]).sum(0) / frames
        self.variance = (
            torch.stack([(features - self.mean).square().sum(0) for features in self._features]).sum(0) / frames
        )

    def __len__(self) -> int:
        return len(self._groups)

    def __getitem__(self, index: int) -> Batch:
        features = [self._features[member] for member in self._groups[index]]
        return Batch(
            pad_sequence(features, batch_first=True),
            torch.tensor([len(item) for item in features]),
            self._graphs[index],
        )


def _report_too_short(system: System, utterances: Sequence[Utterance], too_short: list[Utterance]) -> None:
    """Only words need several frames, so this concerns a recogniser."""
    words = Counter(word for utterance in utterances for word in (utterance.text or "").split())
    words -= Counter(word for utterance in too_short for word in (utterance.text or "").split())
    if lost := [word for word in system.labels if word not in words]:
        states = system.config.model.states
        raise ValueError(
            f"every recording of the word {lost[0]!r} is too short for {states} states; lower model.states"
        )
    names = ", ".join(map(str, too_short[:3])) + (", ..." if len(too_short) > 3 else "")
    count = f"{len(too_short)} of {len(utterances)}"
    warnings.warn(f"{count} recordings are too short for their words and are left out: {names}", stacklevel=2)
