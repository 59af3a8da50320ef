"""Choosing each scorer's insertion penalty on dev data."""

from collections.abc import Sequence

import numpy as np
import torch

from union_torch._progress import track
from union_torch.data import Noise, Utterance
from union_torch.decoding import word_spans
from union_torch.functional import viterbi
from union_torch.systems import Recognizer
from union_torch.systems.scorers import SCORERS

_PENALTIES = (-10, -5, 0, 3, 6, 10, 15, 20, 27, 35, 45, 60, 80, 110, 150)
# A penalty tuned on clean speech alone lets noise insert words. None stands for no noise.
_CONDITIONS = ((None, 0), ("band", 10), ("ringtone", 10), (None, 0), ("band", 0), ("ringtone", 0))
_TRIALS = 600


@torch.no_grad()
def choose_penalties(
    system: Recognizer, dev: Sequence[Utterance], seed: int, progress: bool = False
) -> dict[str, float]:
    """For each scorer, find the penalty that gets the most strings right, clean and in generated noise."""
    rng = np.random.default_rng(seed)
    noises = {spec: Noise.parse(spec, system.sample_rate) for spec, _ in _CONDITIONS if spec}
    trials = [(utterance, condition) for utterance in dev for condition in _CONDITIONS]
    waveforms, truths = [], []
    for turn, index in enumerate(rng.permutation(len(trials))[:_TRIALS]):
        utterance, (spec, snr) = trials[index]
        speech = system._waveform(utterance)
        waveforms.append(speech + noises[spec].draw(speech, snr, turn, rng) if spec else speech)
        truths.append((utterance.text or "").split())

    scorers = [scorer for kind in SCORERS.values() for scorer in kind.variants(system._max_order)]
    graphs = [system._graph(penalty) for penalty in _PENALTIES]
    correct = np.zeros((len(scorers), len(graphs)))
    for group, padded, lengths in track(list(system._batches(waveforms)), "Choosing penalties", progress):
        observation = system._observe(padded, lengths)
        for row, scorer in zip(correct, scorers, strict=True):
            scores = scorer.score_frames(observation).scores
            for column, graph in enumerate(graphs):
                heard = word_spans(graph, viterbi(scores, graph, observation.lengths).paths)
                row[column] += sum(
                    [system.labels[span.word] for span in spans] == truths[index]
                    for spans, index in zip(heard, group, strict=True)
                )
    return {str(scorer): _best(row) for scorer, row in zip(scorers, correct, strict=True)}


def _best(correct: np.ndarray) -> float:
    """The middle of the best stretch, since a small dev set gives a flat or ragged curve."""
    smooth = np.convolve(np.pad(correct, 1, mode="edge"), [1, 2, 1], mode="valid")
    tied = np.flatnonzero(smooth == smooth.max())
    return float(_PENALTIES[tied[len(tied) // 2]])
