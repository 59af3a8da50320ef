"""Short utterances such as a home hears, the noises and talk behind them, and phrases that differ by one word.

Nothing in the ``dev`` split is in the ``test`` split: no voice, no list of orders, no noise and no room.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby, pairwise, product
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
import tasks
from corpora import Bench, recipe
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import extract
from scenes import measured_rooms
from scipy.signal import fftconvolve
from tasks import RATE, Task

import union_torch
from union_torch.data import Room, Utterance, read_audio, read_manifest
from union_torch.data.dictionary import Dictionary
from union_torch.data.folders import find_audio

WAKE_WORDS = {"dev": ("amelia", "hey chatterbox"), "test": ("athena", "hey savant")}
KINDS = ("opposite", "any word", "two phones", "one phone", "never said", "left out")
_VOICES = {
    "dev": ["en/en_US/ljspeech/medium/en_US-ljspeech-medium"],
    "test": ["en/en_US/john/medium/en_US-john-medium", "en/en_GB/cori/high/en_GB-cori-high"],
}
# The first two choices of each order are opposites. The rest make it longer or shorter.
_ORDERS = {
    "dev": [
        ("{} the {}", ("open", "close"), ("window", "blinds", "garage door")),
        ("turn the {1} {0}", ("up", "down"), ("volume", "heating", "radio")),
        ("{} the {}", ("arm", "disarm"), ("alarm", "back gate")),
        ("{} the {}", ("enable", "disable"), ("camera", "night mode")),
        ("{} the {}", ("load", "unload"), ("washing machine", "printer")),
        ("make the {1} {0}", ("warmer", "colder"), ("bedroom", "water")),
        ("wake me in {} {}", ("thirteen", "thirty"), ("minutes", "minutes from now")),
        ("let the {1} {0}", ("in", "out"), ("cat", "dog")),
        ("play the {} {}", ("first", "last"), ("song", "message")),
    ],
    "test": [
        ("{} the {}", ("lock", "unlock"), ("front door", "car", "shed")),
        ("turn {} the {}", ("on", "off"), ("kitchen lights", "fan", "oven")),
        ("{1} {0}", ("on", "off"), ("lights", "switch the lamp")),
        ("set a timer for {1} {0}", ("minutes", "seconds"), ("ten", "forty five")),
        ("{} the {}", ("increase", "decrease"), ("temperature", "brightness")),
        ("{} the {}", ("start", "stop"), ("dishwasher", "music")),
        ("{} the {}", ("raise", "lower"), ("shutters", "desk")),
        ("set the {1} to {0}", ("fifteen", "fifty"), ("thermostat", "dimmer")),
    ],
}
_MORE_OPPOSITES = "yes no, left right, stop go, up down, he she, his her, good bad, old young, day night, man woman"


class Trial(NamedTuple):
    """A recording's number, and the one phrase that is listened for. It was said if the ``kind`` is ``right``."""

    sound: int
    phrase: str
    kind: str


def held_out(bench: Bench, corpus: str, split: str) -> list[Utterance]:
    """Recordings of speakers whom ``english`` never heard."""
    if not (path := bench.work / "english" / corpus / f"{split}.csv").exists():
        recipe("english").write_manifests(bench.data, bench.work / "english", [])
    known = Dictionary.load("cmudict").words
    return [row for row in read_manifest(path) if all(word in known for word in row.text.lower().split())]


@cache
def short_utterances(bench: Bench, split: str) -> dict[str, Task]:
    """Single words and wake words are only ever tested on, or tuned on for their own phrases."""
    an4 = [row for row in held_out(bench, "an4/words", split) if max(map(len, row.text.split())) > 2]
    found = {
        "read phrases": read_phrases(bench, split),
        "learners": tasks.read(held_out(bench, "speechocean", split), ""),
        "numbers and dates": tasks.read(an4, ""),
        "synthetic orders": synthetic_orders(bench, split),
    }
    found["learners"] = replace(found["learners"], truths=[truth.lower() for truth in found["learners"].truths])
    return found | ({"single words": tasks.commands(bench).every(4)} if split == "test" else {})


def read_phrases(bench: Bench, split: str, most: int = 300) -> Task:
    """The stretches of one to eight words that readers set between pauses."""
    english, sounds, truths = union_torch.load("english"), [], []
    for row in held_out(bench, "librispeech", split):
        sound = row.read(RATE)
        words = english.recognize(sound, RATE, words=[row.text], reject=False).words
        pauses = [at for at, pair in enumerate(pairwise(words), 1) if pair[1].start - pair[0].end > 0.25]
        for first, after in pairwise([0, *pauses, len(words)]):
            if 0 < after - first <= 8:
                start, end = max(0, words[first].start - 0.18), words[after - 1].end + 0.18
                sounds.append(sound[round(start * RATE) : round(end * RATE)])
                truths.append(" ".join(word.word for word in words[first:after]))
    return Task(sounds, truths, "").every(-(-len(sounds) // most))


def synthetic_orders(bench: Bench, split: str) -> Task:
    """Each order by each Piper voice, quickly and slowly."""
    texts = [form.format(*choice) for form, *choices in _ORDERS[split] for choice in product(*choices)]
    sounds, cases = [], list(product(_VOICES[split], (0.95, 1.25), texts))
    for voice, slowness, text in cases:
        path = bench.work / "orders" / f"{voice.rpartition('/')[2]}-{slowness}-{text.replace(' ', '-')}.wav"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, _say(voice, text, slowness), RATE)
        sounds.append(read_audio(path, RATE)[0])
    return tasks.with_pauses(Task(sounds, [text for *_, text in cases], ""), 0.2)


@cache
def _piper(voice: str):
    from huggingface_hub import hf_hub_download
    from piper import PiperVoice

    return PiperVoice.load(
        *(hf_hub_download("rhasspy/piper-voices", f"{voice}.{end}") for end in ("onnx", "onnx.json"))
    )


def _say(voice: str, text: str, slowness: float) -> np.ndarray:
    from piper import SynthesisConfig

    (chunk,) = _piper(voice).synthesize(f"{text.capitalize()}.", SynthesisConfig(length_scale=slowness))
    return soxr.resample(chunk.audio_float_array / 2, chunk.sample_rate, RATE)


def wake_words(bench: Bench, phrases: Sequence[str]) -> Task:
    folders = (bench.data / "wake-words" / phrase.replace(" ", "-") for phrase in phrases)
    return tasks.read([Utterance(path, own.name.replace("-", " ")) for own in folders for path in find_audio(own)], "")


def noises(bench: Bench, split: str) -> list[str]:
    if split == "test":
        return [bench.noise("recorded"), bench.noise("wide"), str(bench.data / "city-noise")]
    return ["ringtone", *(str(bench.data / f"sounds/ambience/{name}.opus") for name in ("city", "rain", "boat"))]


def in_noises(bench: Bench, task: Task, split: str, snr_db: float) -> Task:
    """The kinds of noise take turns."""
    forms = [task.in_noise(noise, snr_db).sounds for noise in noises(bench, split)]
    return replace(task, sounds=[forms[turn % len(forms)][turn] for turn in range(len(task.sounds))])


def in_rooms(bench: Bench, task: Task, split: str) -> Task:
    """Simulated rooms to tune in, and measured ones to test in."""
    if split == "test":
        responses = [response for room in measured_rooms(bench.data) for response in room[:: -(-len(room) // 8)]]
    else:
        rng, room = np.random.default_rng(0), Room.parse("0.2-0.7", RATE)
        responses = [room.draw(1, turn, rng)[0] for turn in range(20)]
    sounds = [
        fftconvolve(sound, responses[turn % len(responses)])[: len(sound) + RATE // 5].astype(np.float32)
        for turn, sound in enumerate(task.sounds)
    ]
    return replace(task, sounds=sounds)


def reading(bench: Bench, split: str, without: Sequence[str] = ()) -> list[np.ndarray]:
    """All that each reader said, end to end, with a deviation of 1. No sentence holds one of those phrases."""
    said = defaultdict(list)
    for row in read_manifest(bench.manifest("librispeech", split)):
        if not any(f" {phrase} " in f" {row.text} " for phrase in without):
            said[row.speaker].append(row.read(RATE))
    return [sound / sound.std() for sound in map(np.concatenate, said.values())]


def with_talk(task: Task, readers: Sequence[np.ndarray], below_db: float, voices: Sequence[int] = (1,)) -> Task:
    """Reading behind each recording and its pauses. The numbers of ``voices`` take turns."""
    rng, sounds = np.random.default_rng(0), []
    for turn, sound in enumerate(task.sounds):
        chosen = (readers[(turn + voice) % len(readers)] for voice in range(voices[turn % len(voices)]))
        size = len(sound) * RATE // task.rate
        talk = sum(own[rng.integers(len(own) - size) :][:size] for own in chosen)
        talk = np.resize(soxr.resample(talk, RATE, task.rate), len(sound))
        level = sound[task.pause : len(sound) - task.pause].std() * 10 ** (-below_db / 20)
        sounds.append(sound + level * talk / talk.std())
    return replace(task, sounds=sounds)


class NearMisses:
    """Makes phrases that differ by one word from what was said.

    Args:
        bench: The new words are among the commonest 5,000 of its LibriSpeech.
        words: Or else they are among these, for a model that knows no others.
    """

    def __init__(self, bench: Bench, words: Sequence[str] = ()) -> None:
        self._dictionary, self._open = Dictionary.load("cmudict"), not words
        rows = read_manifest(bench.manifest("librispeech", "train"))
        counts = Counter(word for row in rows for word in row.text.split() if word.isalpha() and self._dictionary[word])
        self.common = list(words) or [word for word, _ in counts.most_common(5000)]
        self._sounds = [self._dictionary[word][0] for word in self.common]
        self._unsaid = list(words) or [word for word in self.common[:2000] if len(self._dictionary[word][0]) > 2]
        pairs = [order[1] for orders in _ORDERS.values() for order in orders]
        pairs += [pair.split() for pair in _MORE_OPPOSITES.split(", ")]
        self._opposites = {word: other for pair in pairs for word, other in (pair, pair[::-1])}

    def trials(self, truths: Sequence[str], seed: int = 0) -> Iterator[Trial]:
        rng = np.random.default_rng(seed)
        for number, truth in enumerate(truths):
            words = truth.split()
            for kind, at, old, new in self._changes(words, rng):
                yield Trial(number, " ".join([*words[:at], *new, *words[at + old :]]), kind)

    def others(self, word: str, rng: np.random.Generator) -> list[str]:
        """Three words that are unlike this one, and one that is two phones from it if there is any."""
        near = self._neighbours(word, 2)
        return [str(own) for own in (*rng.choice(self._unsaid, 3), *rng.permutation(near)[:1]) if own != word]

    def _changes(self, words: list[str], rng: np.random.Generator) -> Iterator[tuple[str, int, int, list[str]]]:
        """Each has a kind, a place, the number of words that go from there, and those that come instead."""
        full = [at for at, word in enumerate(words) if len(word) > 3] or list(range(len(words)))
        yield "right", 0, 0, []
        if opposed := [at for at, word in enumerate(words) if word in self._opposites]:
            yield "opposite", (at := rng.choice(opposed)), 1, [self._opposites[words[at]]]
        for edits, kind in ((1, "one phone"), (2, "two phones")) if self._open else ():
            if near := self._neighbours(words[at := rng.choice(full)], edits):
                yield kind, at, 1, [str(rng.choice(near))]
        unsaid = [word for word in self._unsaid if word not in words]
        yield "any word", rng.choice(full), 1, [str(rng.choice(unsaid))]
        yield "never said", rng.choice([0, len(words), rng.integers(len(words) + 1)]), 0, [str(rng.choice(unsaid))]
        if len(words) > 1:
            yield "left out", rng.choice(full), 1, []

    def _neighbours(self, word: str, edits: int) -> list[str]:
        """Those whose nearest pronunciation is just so many phones from the nearest of this word's."""
        own = self._dictionary[word] or self._dictionary.guess([word])[word]
        found = extract(own[0], self._sounds, scorer=Levenshtein.distance, score_cutoff=edits, limit=None)
        others = (self.common[place] for *_, place in found)
        return [
            other
            for other in others
            if min(Levenshtein.distance(*pair) for pair in product(own, self._dictionary[other])) == edits
        ]


def answers(system: union_torch.Recognizer, task: Task, trials: Iterable[Trial], **changes) -> Iterator[tuple]:
    """Each trial, with what was said and the result. A recording is scored once for all of its trials."""
    for number, own in groupby(trials, lambda trial: trial.sound):
        pipelines = {trial: system.pipeline(words=trial.phrase, reject=False) for trial in own}
        decisions = [replace(pipeline.decision, **changes) for pipeline in pipelines.values()]
        first = next(iter(pipelines.values()))
        results = first.decide_each([first.read(task.sounds[number], task.rate)], decisions)
        yield from ((trial, task.truths[number], result) for trial, (result,) in zip(pipelines, results, strict=True))
