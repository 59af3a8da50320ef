"""What is chosen on dev data, clean and in generated noise: insertion penalties, and thresholds for speakers."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch

from union_torch import _distributed
from union_torch._progress import track
from union_torch.data import Noise
from union_torch.decoding import word_spans
from union_torch.evaluation.metrics import equal_error
from union_torch.functional import viterbi
from union_torch.systems import Recognizer, SpeakerIdentifier
from union_torch.systems.base import System
from union_torch.systems.compensators import NONE
from union_torch.systems.methods import Method
from union_torch.systems.survey import Recording, read_sound

_PENALTIES = (-5, 0, 3, 6, 10, 15, 20, 27, 35, 45, 60, 80, 110, 150)
# A penalty tuned on clean speech alone lets noise insert words. None stands for no noise.
_CONDITIONS = ((None, 0), ("band", 10), ("ringtone", 10), ("white", 10), (None, 0), ("band", 0), ("ringtone", 0))
_TRIALS = 420


def _methods(system: System, scorers: Sequence[str]) -> list[Method]:
    """The scorers alone, and the main ones with one compensation, which stands for all."""
    default, methods = system._method(), [system._method(scorer) for scorer in scorers]
    for compensation in (default.compensation, "missing-soft", "pmc", "wiener"):
        with suppress(ValueError):
            if compensation != NONE:
                methods += [system._method(name, None, compensation) for name in ("product", "posterior", "adaptive")]
                break
    return methods


def _trials(system: System, dev: Sequence[Recording], seed: int) -> tuple[list[np.ndarray], list[str]]:
    """This process's share of the waveforms, and their truths."""
    noises = {spec: Noise.parse(spec, system.sample_rate) for spec, _ in _CONDITIONS if spec}
    chosen = np.random.default_rng(seed).permutation(len(dev) * len(_CONDITIONS))[:_TRIALS].tolist()
    waveforms, truths = [], []
    for turn, index in _distributed.shard(list(enumerate(chosen))):
        recording, (spec, snr) = dev[index // len(_CONDITIONS)], _CONDITIONS[index % len(_CONDITIONS)]
        speech, rng = read_sound(system, recording), np.random.default_rng([seed, turn])
        waveforms.append(speech + noises[spec].draw(speech, snr, turn, rng) if spec else speech)
        truths.append(recording.truth)
    return waveforms, truths


@torch.no_grad()
def choose_penalties(system: Recognizer, dev: Sequence[Recording], seed: int, progress: bool) -> dict[str, float]:
    """For each scorer, find the penalty that gets the most strings right."""
    fixed = [f"union:{order}" for order in range(1, system._shape.max_order + 1)]
    methods = _methods(system, ["product", *fixed, "posterior", "adaptive", "full-combination"])
    waveforms, truths = _trials(system, dev, seed)
    graphs = [system._graph(penalty) for penalty in _PENALTIES]
    correct = torch.zeros(len(methods), len(graphs))
    for group, padded, lengths in track(list(system._batches(waveforms)), "Choosing penalties", progress):
        plain = system._observe(padded, lengths, methods[0])
        views = {name: method.compensate(plain) for name, method in {m.compensation: m for m in methods}.items()}
        for row, method in zip(correct, methods, strict=True):
            scores = method.scorer.score_frames(views[method.compensation]).scores
            for column, graph in enumerate(graphs):
                heard = word_spans(graph, viterbi(scores, graph, plain.lengths).paths)
                row[column] += sum(
                    [system.labels[span.word] for span in spans] == truths[index].split()
                    for spans, index in zip(heard, group, strict=True)
                )
    correct = _distributed.add_up(correct.to(system.log_transitions.device))
    return {method.key: _best(row) for method, row in zip(methods, correct.numpy(force=True), strict=True)}


def _best(correct: np.ndarray) -> float:
    """The curve is flat on top. Take a point high on that plateau, as real noise inserts more words than generated."""
    smooth = np.convolve(np.pad(correct, 1, mode="edge"), [1, 2, 1], mode="valid")
    plateau = np.flatnonzero(smooth >= 0.99 * smooth.max())
    return float(_PENALTIES[plateau[len(plateau) * 3 // 4]])


def choose_thresholds(
    system: SpeakerIdentifier, dev: Sequence[Recording], seed: int, progress: bool
) -> dict[str, tuple[float, float]]:
    """For each scorer, the thresholds of equal error. The best wrong speaker stands for the score of a stranger."""
    (waveforms, truths), thresholds = _trials(system, dev, seed), {}
    for method in track(_methods(system, ["product", "posterior", "adaptive"]), "Choosing thresholds", progress):
        rankings = _distributed.unshard(
            [
                (
                    [c.score for c in result.ranking if c.speaker == truth],
                    [c.score for c in result.ranking if c.speaker != truth],
                )
                for result, truth in zip(system._run(waveforms, method), truths, strict=True)
            ]
        )
        targets = [score for own, _ in rankings for score in own]
        impostors, strangers = ([score for _, others in rankings for score in others[:top]] for top in (None, 1))
        if targets and impostors:
            thresholds[method.key] = (
                equal_error(targets, impostors).threshold,
                equal_error(targets, strangers).threshold,
            )
    return thresholds
