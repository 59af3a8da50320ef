"""Test sets for recognisers of any words: recordings, what is said in them, and a grammar."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import torchaudio
from corpora import Bench, recipe
from pretrained import word_errors

from union_torch.data import Noise, Utterance, read_audio, read_manifest
from union_torch.data.dictionary import Dictionary
from union_torch.data.folders import find_audio
from union_torch.data.recipes import DIGITS

RATE = 16_000
CLATTER = ("noise/burst/crash.flac", "sounds/ambience/coffee-shop.opus", "sounds/ambience/fireplace.opus")


@dataclass(frozen=True)
class Task:
    """``rule`` is JSGF. With ``by_word`` the figure is 100 less the word error rate, and otherwise recordings right."""

    sounds: Sequence[np.ndarray]
    truths: Sequence[str]
    rule: str
    rate: int = RATE
    by_word: bool = False
    pause: int = 0  # Samples at each end that an SNR does not count.
    noises: Sequence[np.ndarray] | None = None  # What was last added to each.
    speakers: Sequence[str | None] | None = None

    @property
    def grammar(self) -> str:
        return f"#JSGF V1.0;\ngrammar task;\npublic <task> = {self.rule};\n"

    def in_noise(self, spec: object, snr_db: float) -> "Task":
        noise, added = Noise.parse(str(spec), self.rate), []
        for turn, sound in enumerate(self.sounds):
            diluted_db = 10 * np.log10(1 - 2 * self.pause / len(sound))
            added.append(noise.draw(sound, snr_db + diluted_db, turn, np.random.default_rng(turn)))
        return replace(self, sounds=[sound + own for sound, own in zip(self.sounds, added, strict=True)], noises=added)

    def every(self, step: int) -> "Task":
        names = "sounds", "truths", "noises", "speakers"
        return replace(self, **{name: own[::step] for name in names if (own := getattr(self, name)) is not None})

    def right(self, guesses: Sequence[str]) -> float:
        if self.by_word:
            return round(100 - word_errors(self.truths, guesses), 1)
        return percent(truth == guess for truth, guess in zip(self.truths, guesses, strict=True))


def percent(outcomes: Iterable[bool]) -> float:
    return round(100 * float(np.mean(list(outcomes))), 1)


def any_of(words: Iterable[str]) -> str:
    return f"({' | '.join(words)})"


def read(rows: Sequence[Utterance], rule: str, **settings: object) -> Task:
    sounds, speakers = [row.read(settings.get("rate", RATE)) for row in rows], [row.speaker for row in rows]
    return Task(sounds, [row.text for row in rows], rule, speakers=speakers, **settings)


def commands(bench: Bench) -> Task:
    """A hundred seeded clips of each word."""
    rng, folders = np.random.default_rng(0), sorted((bench.data / "speech-commands").iterdir())
    paths = [path for folder in folders for path in rng.choice(find_audio(folder), 100, False)]
    rows = [Utterance(path, path.parent.name, path.name.partition("_")[0]) for path in paths]
    return read(rows, any_of(folder.name for folder in folders))


def digits(bench: Bench) -> Task:
    """FSDD's takes 0 to 9."""
    paths = sorted((bench.data / "fsdd").glob("**/*_?.wav"))
    rows = [Utterance(path, DIGITS[int(path.name[0])], path.name.split("_")[1]) for path in paths]
    return read(rows, any_of(DIGITS), rate=8000)


def strings(bench: Bench, split: str = "test") -> Task:
    """FSDD's digits, joined into strings."""
    return read(read_manifest(bench.manifest("fsdd", split)), any_of(DIGITS) + "+", rate=8000)


def with_pauses(task: Task, seconds: float = 2) -> Task:
    """With a noise floor at each end that is 40 dB below the speech."""
    rng, size = np.random.default_rng(0), round(seconds * task.rate)
    floors = (rng.normal(0, sound.std() / 100, (2, size)).astype(np.float32) for sound in task.sounds)
    sounds = [np.r_[before, sound, after] for sound, (before, after) in zip(task.sounds, floors, strict=True)]
    return replace(task, sounds=sounds, pause=size)


def sounds(bench: Bench, split: str = "test", rate: int = RATE) -> list[np.ndarray]:
    """Five seconds each of dogs, babies, clocks, rain and the like. The detector was trained on the train split."""
    whole = (read_audio(path, rate)[0] for path in recipe("speech_detector").split_sounds(bench.data)[split])
    return [sound[at : at + 5 * rate] for sound in whole for at in range(0, len(sound) - 4 * rate, 5 * rate)]


def an4(bench: Bench, split: str = "test") -> Task:
    rows = {name: read_manifest(bench.manifest("an4/words", name)) for name in ("train", "dev", "test")}
    words = sorted({word for part in rows.values() for row in part for word in row.text.split()})
    return read(rows[split], any_of(words) + "+", by_word=True)


def _held_out(bench: Bench, split: str, sizes: range, count: int) -> tuple[list[Utterance], list[str]]:
    """Sentences of LibriSpeech speakers whom ``english`` never heard, and the corpus's words by frequency."""
    cmudict, rows = Dictionary.load("cmudict"), read_manifest(bench.manifest("librispeech", split))
    rows = [row for row in rows if len(row.text.split()) in sizes and all(map(cmudict.words.get, row.text.split()))]
    counts = Counter(word for row in read_manifest(bench.manifest("librispeech", "train")) for word in row.text.split())
    chosen = np.random.default_rng(0).permutation(len(rows))[:count]
    return [rows[index] for index in chosen], [word for word, _ in counts.most_common() if word in cmudict.words]


def sentences(bench: Bench, split: str = "test", size: int = 1000) -> Task:
    """Under a loop of their own words and the commonest others, all equally likely."""
    rows, common = _held_out(bench, split, range(6, 17), 40)
    words = list(dict.fromkeys([*(word for row in rows for word in row.text.split()), *common]))[:size]
    return read(rows, any_of(words) + "+", by_word=True)


def orders(bench: Bench, split: str = "test") -> Task:
    """Sentences of about ten words, in a room, with seconds of pause. In each, up to four words are slots of eight."""
    (rows, common), rng = _held_out(bench, split, range(6, 15), 50), np.random.default_rng(0)
    fillers, templates = [word for word in common[100:3000] if word.isalpha() and len(word) > 3], []
    for row in rows:
        words = row.text.split()
        for place in rng.permutation([place for place, word in enumerate(words) if len(word) > 3])[:4]:
            alike = [word for word in fillers if abs(len(word) - len(words[place])) <= 1 and word != words[place]]
            words[place] = any_of(rng.permutation([words[place], *rng.choice(alike or fillers, 7)]))
        templates.append(" ".join(words))
    task = read(rows, any_of(templates))
    return replace(task, sounds=[_across_a_room(sound, rng) for sound in task.sounds])


def _across_a_room(speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    import pyroomacoustics as pra

    size = rng.uniform([3, 3, 2.4], [6, 5, 3])
    talker, angle = rng.uniform([1.3, 1.3, 1.2], [*size[:2] - 1.3, 1.7]), rng.uniform(0, 2 * np.pi)
    room = pra.ShoeBox(
        size, RATE, materials=pra.Material(pra.inverse_sabine(rng.uniform(0.2, 0.45), size)[0]), max_order=20
    )
    room.add_source(talker)
    room.add_microphone(talker + rng.uniform(0.4, 1) * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    heard = torchaudio.functional.fftconvolve(torch.tensor(speech), torch.tensor(room.rir[0][0]).float()).numpy()
    heard = np.pad(0.03 * heard / heard.std(), (rng.uniform(1, 3, 2) * RATE).astype(int))
    return (heard + rng.normal(0, 0.0003, len(heard))).astype(np.float32)


def with_clatter(bench: Bench, task: Task, snr_db: float) -> Task:
    """Crockery, a café and crackling together, at an SNR that counts the speech without its pauses."""
    sources = [read_audio(bench.data / name, RATE)[0] for name in CLATTER]
    sounds = []
    for turn, sound in enumerate(task.sounds):
        rng, times = np.random.default_rng(turn), np.arange(len(sound))
        noise = sum(source.take(times + rng.integers(len(source)), mode="wrap") / source.std() for source in sources)
        sounds.append((sound + 0.03 * 10 ** (-snr_db / 20) * noise / noise.std()).astype(np.float32))
    return replace(task, sounds=sounds)
