"""Fit the numbers of ``union_torch/systems/words/judging/calibration.py``, on dev data alone.

UNION_TORCH_DATA=FOLDER python benchmarks/calibration.py [--work DIR]
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import NamedTuple

import commands
import home_speech
import numpy as np
import tasks
import torch
from corpora import Bench, main
from listening import other_talk, words_right
from pretrained import WAV2VEC2
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from tasks import Task
from torch.nn.functional import binary_cross_entropy_with_logits

import union_torch
from union_torch.systems.words.judging.calibration import PHONE_NETWORK, MatchTerms, PartTerms, WordTerms
from union_torch.systems.words.judging.confidence import PAUSE, parts
from union_torch.systems.words.judging.judge import Judge
from union_torch.systems.words.spotting.spotter import Spotter

_WEIGHTS = {"other talk": 2.0, "no speech": 2.0, "misheard": 0.3}  # Those of the other kinds of trial are 1.
# That of right answers. For Gaussians it is low, so that the threshold which stored models have is strict enough.
_RIGHT = {"PHONE_NETWORK": 8.0, "GAUSSIANS": 1.2, "CTC": 6.0}
_DECAY, _PHRASES = 0.003, 250
_CHOSEN = (
    "alexa,amelia,hey chatterbox,hey jarvis,okay google,hey siri,snowboy,terminator,bumblebee,porcupine,grasshopper,"
    "blueberry,americano,hey mycroft,smart mirror,jarvis,view glass,computer,hey robot,cortana,lights on,lights off,"
    "volume up,volume down,good night,call for help,open the door,next song,turn it off,stop the music,what time is it,"
    "wake me up,close the window,play the news,set a timer,go home,thank you,make coffee,lock the door,cancel that"
)
_LOG_PARTS, _MEAN_MISFIT = map(MatchTerms._fields.index, ("log_parts", "text_mean"))
_LEADS = [MatchTerms._fields.index(name) for name in ("sum_of_leads", "mean_lead")]
_LEAD = PartTerms._fields.index("lead")  # Only a phone network's leads have one scale, whatever the scorer.


class Example(NamedTuple):
    kind: str
    rows: np.ndarray
    owners: np.ndarray
    words_right: np.ndarray


@dataclass(frozen=True)
class Keeping(Judge):
    """Keeps the parts of the last path that it judged."""

    last: list = field(default_factory=list)

    @classmethod
    def like(cls, judge):
        return cls(*(getattr(judge, setting.name) for setting in fields(Judge)))

    def string(self, fit, spans, *rest):
        self.last[:] = map(np.array, parts(fit, spans)) if spans else ()
        return super().string(fit, spans, *rest)


def _examples(
    system: union_torch.Recognizer, task: Task, number: int, asked: list[tuple[str, dict]]
) -> Iterator[Example]:
    """For one recording, under each kind of trial with its options."""
    pipelines, truth = [system.pipeline(**options) for _, options in asked], task.truths[number]
    searches = [pipeline.decision for pipeline in pipelines]
    searches = [replace(search, judge=Keeping.like(search.judge), looks_again=False) for search in searches]
    results = pipelines[0].decide_each([pipelines[0].read(task.sounds[number], task.rate)], searches)
    for (kind, _), search, (result,) in zip(asked, searches, results, strict=True):
        if result.words:
            yield Example("right" if result.text == truth else kind, *search.judge.last, words_right(truth, result))


def _near_misses(
    system: union_torch.Recognizer, task: Task, misses: home_speech.NearMisses, seed: int
) -> Iterator[Example]:
    """Each recording also meets a list of 20 other phrases, or of other single words, that lacks its own."""
    rng, trials = np.random.default_rng(seed), list(misses.trials(task.truths, seed))
    others = sorted({trial.phrase for trial in trials})
    for number, truth in enumerate(task.truths):
        asked = [(trial.kind, {"words": trial.phrase}) for trial in trials if trial.sound == number]
        phrases = [str(phrase) for phrase in rng.choice(others, 20) if {*phrase.split()}.isdisjoint(truth.split()[:2])]
        if phrases := [phrase.split()[-1] if number % 2 else phrase for phrase in phrases]:
            asked.append(("other talk", {"words": phrases}))
        yield from _examples(system, task, number, asked)


@cache
def _moments(bench: Bench, rate: int) -> list[np.ndarray]:
    detector, clips = (
        union_torch.SpeechDetector(),
        [*tasks.sounds(bench, "dev", rate), *tasks.sounds(bench, "train", rate)],
    )
    found = (
        detector.to_hear(odds, rate, lenient=True) for odds in detector.log_odds([own[None] for own in clips], rate)
    )
    return [clip[start:stop] for clip, spans in zip(clips, found, strict=True) for start, stop in spans]


def _no_speech(
    bench: Bench, system: union_torch.Recognizer, task: Task, misses: home_speech.NearMisses
) -> Iterator[Example]:
    """The ends of recordings, and the most speech-like moments of everyday sounds, under a list of short words."""
    rng, moments = np.random.default_rng(0), _moments(bench, task.rate)
    ends = tasks.with_pauses(replace(task, sounds=[sound[-task.rate // 6 :] for sound in task.sounds]), 0.2).sounds
    sounds = [*ends[::2], *(moments[at] for at in rng.integers(len(moments), size=len(ends)))]
    short = [word for word in misses.common[:200] if len(word) <= 5]
    for number in range(len(sounds)):
        asked = [("no speech", {"words": rng.choice(short, 10).tolist(), "detect": False})]
        yield from _examples(system, replace(task, sounds=sounds, truths=[None] * len(sounds)), number, asked)


def _in_loop(system: union_torch.Recognizer, task: Task, kind: str) -> Iterator[Example]:
    for number in range(len(task.sounds)):
        yield from _examples(system, task, number, [(kind, {"grammar": task.grammar, "reject": False})])


def _forms(bench: Bench, task: Task, step: int) -> list[Task]:
    forms = [task, home_speech.in_noises(bench, task, "dev", 10)]
    if task.rate == tasks.RATE:
        forms.append(home_speech.in_noises(bench, home_speech.in_rooms(bench, task, "dev"), "dev", 20))
    return [replace(own, sounds=own.sounds[at:], truths=own.truths[at:]).every(step) for at, own in enumerate(forms)]


def examples(bench: Bench, system: union_torch.Recognizer, step: int) -> Iterator[Example]:
    if system.labels:
        looped = tasks.strings(bench, "dev")
        sets, misses = [looped], home_speech.NearMisses(bench, system.labels)
    else:
        looped, sets = tasks.an4(bench, "dev"), {**home_speech.short_utterances(bench, "dev")}
        sets["learners"] = sets["learners"].every(3)
        sets = [*sets.values(), home_speech.wake_words(bench, home_speech.WAKE_WORDS["dev"]).every(2)]
        misses = home_speech.NearMisses(bench)
    for task in sets:
        for seed, form in enumerate(_forms(bench, task, step)):
            yield from _near_misses(system, form, misses, seed)
        yield from _no_speech(bench, system, task.every(2 * step), misses)
    for form in _forms(bench, looped, step):
        yield from _in_loop(system, form, "misheard")
    talk = replace(other_talk(bench, looped, "dev"), rule=tasks.any_of(tasks.DIGITS) + "+")
    for form in _forms(bench, talk, step):
        yield from _in_loop(system, form, "other talk")


def fit_confidence(found: list[Example], settings, kind: str) -> dict[str, tuple]:
    """By the likelihood of which texts are right, and then of which words are."""
    counts, shares = Counter(example.kind for example in found), _WEIGHTS | {"right": _RIGHT[kind]}
    weights = torch.tensor([shares.get(example.kind, 1) / counts[example.kind] for example in found]).double()
    rows, right = torch.tensor(np.concatenate([own.rows for own in found])), [own.kind == "right" for own in found]
    rows[:, _LEAD] *= kind == "PHONE_NETWORK"
    texts = torch.repeat_interleave(torch.tensor([len(own.rows) for own in found]))
    scales, scaled = rows.std(0) + 1e-9, torch.zeros(rows.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([scaled], max_iter=300, line_search_fn="strong_wolfe")

    def odds() -> torch.Tensor:
        return (rows @ (scaled / scales)).clamp(-50, 50).exp()

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        log_odds = -torch.zeros_like(weights).index_add(0, texts, odds()).log()
        total = binary_cross_entropy_with_logits(log_odds, weights.new_tensor(right), weights, reduction="sum")
        total = total + _DECAY * scaled[[*range(1, len(scaled) - 2), -1]].square().sum()
        total.backward()
        return total

    optimizer.step(loss)
    part = (scaled / scales).detach().numpy() / settings.text_slope
    part[[0, -2]] += settings.text_misfit  # Each row has a 1 in one of those places.
    inputs, sizes = [], [len(own.words_right) for own in found]
    for example, own in zip(found, odds().detach().split([len(own.rows) for own in found]), strict=True):
        by_word = np.bincount(example.owners - PAUSE, own.numpy())[1:]
        inputs += [(np.log(word), np.log(float(own.sum())), np.log1p(int((own > 1).sum()))) for word in by_word]
    labels, shares = np.concatenate([own.words_right for own in found]), np.repeat(weights.numpy(), sizes)
    line = LogisticRegression(C=1e4).fit(inputs, labels, shares / shares.mean())
    word = -np.r_[line.intercept_, line.coef_[0]] / settings.word_slope + [settings.word_misfit, 0, 0, 0]
    return {"part": PartTerms(*part.round(4).tolist()), "word": WordTerms(*word.round(4).tolist())}


def _phrases(bench: Bench, system: union_torch.Recognizer, step: int) -> Iterator[tuple[str, np.ndarray, int]]:
    """A phrase of up to three words, and a recording that holds it, with its rate. Half are said alone."""
    rng = np.random.default_rng(0)
    if system.labels:
        sets = [tasks.strings(bench, "dev")]
    else:
        sets = [*home_speech.short_utterances(bench, "dev").values()]
        sets.append(home_speech.wake_words(bench, home_speech.WAKE_WORDS["dev"]).every(2))
    for form in (form for task in sets for form in _forms(bench, task, step)):
        for sound, truth in zip(form.sounds, form.truths, strict=True):
            words, size = truth.split(), rng.integers(1, 4)
            first = rng.integers(max(1, len(words) - size + 1))
            phrase = truth if len(words) <= 3 else " ".join(words[first : first + size])
            if len(phrase) > 2 and (len(words) <= 3 or rng.random() < 0.5):
                yield phrase, sound, form.rate


def _talk(bench: Bench, step: int) -> Task:
    """Minutes of dev speakers, of which every other one is in noise."""
    rows = [row for corpus in ("librispeech", "speechocean") for row in home_speech.held_out(bench, corpus, "dev")]
    groups = [rows[at : at + 8] for at in range(0, len(rows), 8 * step)]
    sounds = [np.concatenate([row.read(tasks.RATE) for row in group]) for group in groups]
    task = Task(sounds, [f" {' '.join(row.text for row in group).lower()} " for group in groups], "")
    sounds[1::2] = home_speech.in_noises(bench, task, "dev", 10).sounds[1::2]
    return task


def _candidates(spotter: Spotter, heard) -> list[np.ndarray]:
    if heard is None:
        return []
    fit, matches = spotter.matcher.matches(heard, heard.scene.scores)
    return [np.array(spotter.terms(heard.scene, fit, match)) for match in matches]


def spotted(bench: Bench, system: union_torch.Recognizer, step: int) -> tuple[list, list]:
    """The features of phrases that were said. And for some phrases, the hours of other talk and its matches."""

    def hear(spotter: Spotter, sound: np.ndarray, rate: int):
        return spotter.pipeline.decide_each([spotter.pipeline.read(sound, rate)], [spotter.scenes])[0][0]

    said, spotters, talk = [], {}, _talk(bench, -(-step // 2))
    for phrase, sound, rate in _phrases(bench, system, step):
        spotter = spotters.setdefault(phrase, Spotter(system.pipeline(words=phrase), 1))
        if found := _candidates(spotter, hear(spotter, sound, rate)):
            said.append(min(found, key=lambda features: features[_MEAN_MISFIT]))
    scenes, chance = [hear(spotter, sound, talk.rate) for sound in talk.sounds], []
    for phrase in np.random.default_rng(0).permutation(sorted(spotters))[:_PHRASES]:
        others = [place for place, truth in enumerate(talk.truths) if f" {phrase} " not in truth]
        hours = sum(len(talk.sounds[place]) for place in others) / talk.rate / 3600
        chance.append((hours, [own for place in others for own in _candidates(spotters[phrase], scenes[place])]))
    return said, [(hours, np.array(found)) for hours, found in chance if found]


def fit_alarms(said: list, chance: list, with_lead: bool) -> dict[str, tuple]:
    """First the log-odds that a match is real. Then how often chance passes a level of those, by a phrase's length."""
    false = np.concatenate([found for _, found in chance])
    rows, real = np.r_[said, false], np.r_[np.ones(len(said)), np.zeros(len(false))]
    rows[:, _LEADS] *= with_lead
    scales = rows.std(0) + 1e-9
    # Short phrases are seldom said alone in this data, but in use they are. Each length is given both ways equally.
    groups = 2 * rows[:, 1].clip(3, 8).astype(int) + (rows[:, -1] > 0.5)
    shares = np.bincount(groups, real)
    weights = np.where(real, (shares[shares > 0].mean() / shares[groups].clip(1)).clip(max=20), 1)
    line = LogisticRegression(C=1, max_iter=1000).fit(rows[:, 1:] / scales[1:], real, weights)
    odds = np.r_[line.intercept_, line.coef_[0] / scales[1:]]
    hours = sum(own for own, _ in chance)
    levels = np.quantile(
        false @ odds, 1 - np.geomspace(0.3, 10, 6).clip(max=len(false) / hours / 3) * hours / len(false)
    )
    inputs = [(level, np.median(found[:, _LOG_PARTS])) for _, found in chance for level in levels]
    rates = [(found @ odds > level).sum() / own for own, found in chance for level in levels]
    law = PoissonRegressor(alpha=1e-3).fit(inputs, rates, np.repeat([own for own, _ in chance], len(levels)))
    alarms = law.coef_[0] * odds
    alarms[[0, _LOG_PARTS]] += law.intercept_, law.coef_[1]
    return {"alarms": MatchTerms(*alarms.round(4).tolist())}


def models(bench: Bench) -> dict[str, tuple[union_torch.Recognizer, int]]:
    """For each kind of model, one that stands for it, and the step by which its data is thinned."""
    return {
        "PHONE_NETWORK": (union_torch.load("english"), 1),
        "GAUSSIANS": (bench.system("fsdd", "digits"), 2),
        "CTC": (union_torch.load(f"hf:{WAV2VEC2}"), 6),
    }


def numbers(bench: Bench) -> Iterator[dict]:
    for kind, (system, step) in models(bench).items():
        confidence = fit_confidence(list(examples(bench, system, step)), system.config.confidence, kind)
        yield {"kind": kind} | confidence | fit_alarms(*spotted(bench, system, step), kind == "PHONE_NETWORK")


def chosen(bench: Bench) -> Iterator[dict]:
    """For ``english``, at three settings: the alarms that wake words and orders get, over those that are expected."""
    english, talk = union_torch.load("english"), np.concatenate(commands.talk_of(bench, "dev"))
    hours, phrases = len(talk) / tasks.RATE / 3600, _CHOSEN.split(",")
    found = [
        own
        for half in (phrases[:20], phrases[20:])
        for own in english.spot(talk, tasks.RATE, words=half, false_alarms=200)
    ]
    expected = np.array([10 / own.confidence - 10 for own in found]) / 20 / PHONE_NETWORK.chosen
    for rate in (1, 3, 10):
        yield {"false_alarms": rate, "chosen": round((expected < rate).sum() / len(phrases) / hours / rate, 2)}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(sound the same|as eSpeak NG guesses)")
    main(__doc__, numbers, chosen, published=False)
