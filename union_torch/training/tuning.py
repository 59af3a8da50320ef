"""What is chosen on dev data, clean and in generated noise: insertion penalties, and thresholds for speakers."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from union_torch import _distributed, registry
from union_torch._lazy import LateImport
from union_torch._progress import track
from union_torch.data import Noise, Room
from union_torch.decoding import Grammar
from union_torch.evaluation.metrics import equal_error
from union_torch.registry import roles
from union_torch.registry.roles import NONE
from union_torch.systems import Pipeline, Recognizer, SpeakerIdentifier
from union_torch.systems.methods.path_scorers import SegmentScorer
from union_torch.systems.methods.scorers import PosteriorScorer, tuning_key
from union_torch.systems.pipeline.frame_engine import FrameSystem
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import Recording, in_room, read_sound
from union_torch.systems.words.search import WordSearch

jiwer = LateImport("jiwer")

_PENALTIES = (-5, 0, 3, 6, 10, 15, 20, 27, 35, 45, 60, 80, 110, 150)
# A penalty tuned on clean speech alone lets noise insert words. None stands for no noise.
_CONDITIONS = ((None, 0), ("band", 10), ("ringtone", 10), ("white", 10), (None, 0), ("band", 0), ("ringtone", 0))
_TRIALS, _OPEN_WORDS = 420, 200
# As a share of a right speaker's usual score. Among a few people, the wrong ones score far lower than strangers would.
_LEAST_LEAD = 0.25
_DETECTED, _MOST_MISSED = 100, 0.1


def _pipelines(system: FrameSystem) -> dict[str, Pipeline]:
    """The scorers alone, and with one compensation, which stands for all. Each is under the name of its value."""
    default = system.pipeline()
    own = registry.compensators[default.compensation]
    candidates = [*(own.tuned_as or [own.name]), *roles.TUNING_COMPENSATIONS]
    suitable = (name for name in candidates if name != NONE and any(_suitable(system, [roles.USUAL_SCORER], name)))
    pipelines = {}
    for compensation in dict.fromkeys([NONE, next(suitable, NONE)]):
        specs = [
            spec
            for name in registry.scorers
            for spec in registry.scorers[name].factory.to_tune(default.info, name, compensation != NONE)  # type: ignore[attr-defined]
        ]
        for pipeline in _suitable(system, specs, compensation):
            pipelines[tuning_key(pipeline.scorer, compensation != NONE)] = pipeline
    return pipelines


def _suitable(system: FrameSystem, scorers: Sequence[str], compensation: str) -> Iterator[Pipeline]:
    for scoring in scorers:
        with suppress(ValueError):
            yield system.pipeline(scoring=scoring, compensation=compensation)


def _trials(
    system: FrameSystem, dev: Sequence[Recording], seed: int, rooms: Sequence[Room] = ()
) -> tuple[list[np.ndarray], list[str]]:
    """This process's share of the waveforms, and their truths. With rooms, every other one is heard in one."""
    noises = {spec: Noise.parse(spec, system.sample_rate) for spec, _ in _CONDITIONS if spec}
    chosen = np.random.default_rng(seed).permutation(len(dev) * len(_CONDITIONS))[:_TRIALS].tolist()
    chain, waveforms, truths = SignalChain(system), [], []
    for turn, index in _distributed.shard(list(enumerate(chosen))):
        recording, (spec, snr) = dev[index // len(_CONDITIONS)], _CONDITIONS[index % len(_CONDITIONS)]
        speech, rng = read_sound(chain, recording), np.random.default_rng([seed, turn])
        if rooms and turn % 2:
            speech = in_room(speech, rooms[turn // 2 % len(rooms)], turn // 2, rng)[:1]
        waveforms.append(speech + noises[spec].draw_channels(speech, snr, turn, rng) if spec else speech)
        truths.append(recording.truth)
    return waveforms, truths


def check_detector(system: FrameSystem, recordings: Sequence[Recording]) -> None:
    """Turn speech detection off in a model whose training data is not speech, such as whistles or knocks."""
    pipeline, sample = system.pipeline(detect=True), recordings[:: math.ceil(len(recordings) / _DETECTED)]
    sounds = [pipeline.signal(read_sound(pipeline.signal, recording))[None] for recording in sample]
    least = system.config.detection.edge_threshold
    missed = sum(own.speech is None or not own.speech.reaches(least) for own in pipeline.segments(sounds))
    if missed <= _MOST_MISSED * len(sample):
        return
    if system.config.detection.enabled:
        warnings.warn(
            f"no speech was detected in {missed} of {len(sample)} training recordings, so this model will not use "
            "the detector; set detection.enabled to false to say so yourself",
            stacklevel=2,
        )
    own = registry.compensators[system.config.scoring.compensation]
    plain = {"detection.enabled": False, "scoring.compensation": own.without_speech or own.name}
    system.config = system.config.unchecked(plain)


def choose_penalties(
    system: Recognizer, dev: Sequence[Recording], seed: int, progress: bool, rooms: Sequence[Room] = ()
) -> dict[str, float]:
    """For each scorer that asks to be tuned, find the penalty that gets the most strings right."""
    (waveforms, truths), penalties = _trials(system, dev, seed, rooms), {}
    for key, pipeline in track(list(_pipelines(system).items()), "Choosing penalties", progress):
        search = pipeline.decision
        assert isinstance(search, WordSearch)
        names = [tuning_key(name, search.compensated) for name in pipeline.scorer.tuned_as()]
        searches = [
            replace(search, penalties=dict.fromkeys(names, penalty), looks_again=False) for penalty in _PENALTIES
        ]
        correct = [
            sum(result.text.split() == truth.split() for result, truth in zip(results, truths, strict=True))
            for results in pipeline.decide_each(waveforms, searches)
        ]
        penalties[key] = _best(_distributed.add_up(torch.tensor(correct, device=system.device)).numpy(force=True))
    # The segment union is too slow to tune here. On dev bursts, the posterior union's penalty suits it.
    source, borrower = map(registry.scorers.name_of, (PosteriorScorer, SegmentScorer))
    keys = ((tuning_key(source, form), tuning_key(borrower, form)) for form in (False, True))
    return penalties | {new: penalties[key] for key, new in keys if key in penalties}


def choose_open_penalty(system: Recognizer, dev: Sequence[Recording], seed: int, progress: bool) -> dict[str, float]:
    """For a model that can spell any word: the penalty with the fewest word errors, in a loop of some dev words."""
    chosen, words = [], set[str]()
    for index in np.random.default_rng(seed).permutation(len(dev)):
        if len(words) < _OPEN_WORDS:
            chosen.append(dev[index])
            words.update(dev[index].truth.split())
    (waveforms, truths), penalties = _trials(system, chosen, seed), _PENALTIES[:10]
    pipeline = system.pipeline(grammar=Grammar.loop(sorted(words)), reject=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*sound the same")  # The loop is not the user's.
        search, names = pipeline.decision, pipeline.scorer.tuned_as()
    assert isinstance(search, WordSearch)
    searches = [replace(search, penalties=dict.fromkeys(names, penalty), looks_again=False) for penalty in penalties]
    errors = torch.zeros(len(penalties), device=system.device)
    for waveform, truth in track(list(zip(waveforms, truths, strict=True)), "Choosing a penalty", progress):
        for place, (result,) in enumerate(pipeline.decide_each([waveform], searches)):
            errors[place] += jiwer.wer(truth, result.text) * len(truth.split()) if truth else len(result.words)
    return dict.fromkeys(names, float(penalties[int(_distributed.add_up(errors).argmin())]))


def _best(correct: np.ndarray) -> float:
    """The curve is flat on top. Take a point high on that plateau, as real noise inserts more words than generated."""
    smooth = np.convolve(np.pad(correct, 1, mode="edge"), [1, 2, 1], mode="valid")
    plateau = np.flatnonzero(smooth >= 0.99 * smooth.max())
    return float(_PENALTIES[plateau[len(plateau) * 3 // 4]])


def choose_thresholds(
    system: SpeakerIdentifier, dev: Sequence[Recording], seed: int, progress: bool
) -> dict[str, tuple[float, float]]:
    """For each scorer that asks for them, the thresholds of equal error. The best wrong speaker plays a stranger."""
    (waveforms, truths), thresholds = _trials(system, dev, seed), {}
    for key, pipeline in track(list(_pipelines(system).items()), "Choosing thresholds", progress):
        rankings = _distributed.unshard(
            [
                (
                    [c.score for c in result.ranking if c.speaker == truth],
                    [c.score for c in result.ranking if c.speaker != truth],
                )
                for result, truth in zip(pipeline.decide(waveforms), truths, strict=True)
            ]
        )
        targets = [score for own, _ in rankings for score in own]
        impostors, strangers = ([score for _, others in rankings for score in others[:top]] for top in (None, 1))
        if targets and impostors:
            to_name = max(equal_error(targets, strangers).threshold, _LEAST_LEAD * float(np.median(targets)))
            thresholds[key] = equal_error(targets, impostors).threshold, to_name
    return thresholds
