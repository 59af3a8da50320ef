"""Recipes: from a corpus as it is published to train, dev and test manifests."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from union_torch._files import PathLike, from_os, read_text
from union_torch._names import look_up
from union_torch.data.audio import read_audio, write_audio
from union_torch.data.corpora import Splits, by_speaker, common_voice, librispeech, speech_commands
from union_torch.data.folders import find_audio, skip
from union_torch.data.manifest import Utterance, claim_manifests, write_manifest
from union_torch.data.text import normalize

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
STRING_LENGTHS = (2, 3, 4, 5, 7)


def prepare(recipe: str, source: PathLike, out: PathLike, *, seed: int = 0) -> dict[Path, list[Utterance]]:
    """Run a recipe on the corpus in ``source``, write its manifests into ``out``, and return them by their paths."""
    build, source, out = look_up("recipe", recipe, RECIPES), Path(source), Path(out)
    if not source.is_dir():
        raise FileNotFoundError(f"the corpus folder {source} does not exist")
    manifests = _claimed(out, build(source, out, np.random.default_rng(seed)))
    for path, utterances in manifests.items():
        write_manifest(path, utterances)
    return manifests


def _claimed(out: Path, splits: Splits) -> dict[Path, list[Utterance]]:
    manifests = {out / f"{name}.csv": rows for name, rows in splits.items()}
    claim_manifests(manifests)
    return manifests


def join_words(words: Sequence[np.ndarray], sample_rate: int, rng: np.random.Generator) -> np.ndarray:
    """Join recordings at equal RMS, with short gaps, silence at both ends, and a noise floor 40 dB down."""
    level = 0.05
    pauses = [rng.uniform(0.15, 0.25), *rng.uniform(0, 0.1, len(words) - 1), rng.uniform(0.08, 0.12)]
    parts = [np.zeros(round(pauses[0] * sample_rate))]
    for word, pause in zip(words, pauses[1:], strict=True):
        parts += [word * level / max(word.std(), 1e-9), np.zeros(round(pause * sample_rate))]
    joined = np.concatenate(parts)
    return (joined + rng.normal(0, level / 100, len(joined))).astype(np.float32)


def _fsdd(source: Path, out: Path, rng: np.random.Generator) -> Splits:
    """Takes 0 to 4 are test, 5 to 9 dev and the rest train. One speaker's digits are joined into strings."""
    takes, others = defaultdict(list), []
    for path in find_audio(source):
        if match := re.fullmatch(r"(\d)_([^_]+)_(\d+)", path.stem):
            split = "test" if int(match[3]) < 5 else "dev" if int(match[3]) < 10 else "train"
            takes[split, match[2]].append((DIGITS[int(match[1])], read_audio(path, 8000)[0]))
        else:
            others.append(path)
    if not takes:
        raise ValueError(f"{source} holds no FSDD recordings, which are named like 7_jackson_32.wav")
    skip(others, "FSDD's recordings are named like 7_jackson_32.wav")
    splits: Splits = {"train": [], "dev": [], "test": []}
    strings = {}
    for (split, speaker), recordings in sorted(takes.items()):
        for _ in range(1 if split == "train" else 4):
            for group in _cut(rng.permutation(len(recordings)).tolist(), rng.permutation(STRING_LENGTHS).tolist()):
                words, waveforms = zip(*(recordings[index] for index in group), strict=True)
                path = out / "audio" / split / f"{speaker}_{len(splits[split]):04}.wav"
                strings[path] = join_words(waveforms, 8000, rng)
                splits[split].append(Utterance(path, " ".join(words), from_os(speaker)))
    _claimed(out, splits)  # A manifest that must stay needs its own audio.
    for path, samples in strings.items():
        write_audio(path, samples, 8000)
    return splits


def _cut(items: list[int], lengths: list[int]) -> Iterator[list[int]]:
    """Use up the items in groups whose lengths are taken from ``lengths`` in turn, never leaving one alone."""
    for length in cycle(lengths):
        if not items:
            return
        if len(items) == 1 or (length <= len(items) and length != len(items) - 1):
            yield items[:length]
            items = items[length:]


def _an4(source: Path, out: Path, rng: np.random.Generator) -> Splits:
    """Three tasks: the all-digit utterances, tested on unseen speakers; under ``speakers/``, who is speaking; and under
    ``words/``, the published split, with every twelfth training speaker as dev.
    """
    paths = find_audio(source)
    files = {path.stem: path for path in paths}
    utterances, tested = [], set()
    for transcription in sorted(source.glob("etc/an4_*.transcription")):
        for words, name in re.findall(r"^(.*)\((\S+-\S+)\)\s*$", read_text(transcription), re.MULTILINE):
            if name not in files:
                raise FileNotFoundError(f"{transcription} lists {name}, but {source} has no such recording")
            text = " ".join(word for word in words.lower().split() if word not in ("<s>", "</s>"))
            utterances.append(Utterance(files[name], text, name.split("-")[1]))
            tested |= {files[name]} if transcription.stem == "an4_test" else set()
    if not utterances:
        raise ValueError(f"{source} is not the AN4 corpus: it has no etc/an4_train.transcription")
    skip(
        sorted({*paths} - {row.audio for row in utterances}),
        "only the files that a transcription lists are used, one of each name",
    )
    utterances.sort(key=lambda utterance: utterance.audio.stem)

    digits = by_speaker(row for row in utterances if set((row.text or "").split()) <= {*DIGITS, "oh"})
    splits: Splits = {name: [] for name in ("train", "dev", "test")}
    for index, rows in enumerate(digits):
        splits["test" if index % 3 == 0 else "dev" if index % 12 == 1 else "train"] += rows
    speakers = _split_each(rows for rows in by_speaker(utterances) if len(rows) >= 12)
    splits |= {f"speakers/{name}": rows for name, rows in speakers.items()}
    splits |= {"words/train": [], "words/dev": [], "words/test": [row for row in utterances if row.audio in tested]}
    for index, rows in enumerate(by_speaker(row for row in utterances if row.audio not in tested)):
        splits["words/dev" if index % 12 == 1 else "words/train"] += rows
    return splits


def _tidigits(source: Path, out: Path, rng: np.random.Generator) -> Splits:
    """The adults. As in the papers, the test strings have two digits or more. Every tenth training speaker is dev."""
    words = dict(zip("z123456789o", (*DIGITS, "oh"), strict=True))
    found, others = defaultdict(list), []
    for path in find_audio(source):
        pattern = r".*/(train|test)/(man|woman)/([^/]+)/([1-9zo]+)[ab]\.\w+"
        if match := re.fullmatch(pattern, path.absolute().as_posix().lower()):
            split, gender, speaker, digits = match.groups()
            text = " ".join(words[digit] for digit in digits)
            if split == "train" or len(digits) > 1:
                found[split].append(Utterance(path, text, f"{gender}-{speaker}", extra={"gender": gender}))
                continue
        others.append(path)
    if not found["train"] or not found["test"]:
        raise ValueError(f"{source} is not TIDIGITS: it needs train/ and test/, with files like man/ae/1z9a.wav")
    skip(others, "the papers use only adults, and test only on strings of two digits or more")
    splits: Splits = {"train": [], "dev": [], "test": found["test"]}
    for index, rows in enumerate(by_speaker(found["train"])):
        splits["dev" if index % 10 == 1 else "train"] += rows
    return splits


def _folders(source: Path, out: Path, rng: np.random.Generator) -> Splits:
    """Each folder in the source holds one speaker's recordings."""
    paths = find_audio(source)
    if stray := [path for path in paths if path.parent == source]:
        raise ValueError(f"{stray[0]} is in no speaker's folder; lay the files out as {source}/SPEAKER/FILE")
    if not paths:
        raise ValueError(f"{source} holds no audio files; lay them out as {source}/SPEAKER/FILE")
    return _split_each(
        by_speaker(Utterance(path, speaker=normalize(from_os(path.relative_to(source).parts[0]))) for path in paths)
    )


def _split_each(speakers: Iterable[list[Utterance]]) -> Splits:
    """Of each speaker's utterances every fourth is a test, and one in twelve is dev. The first two always train."""
    splits: Splits = {"train": [], "dev": [], "test": []}
    for rows in speakers:
        for index, row in enumerate(rows):
            splits["test" if index % 4 == 3 else "dev" if index % 12 == 2 else "train"].append(row)
    return splits


RECIPES: dict[str, Callable[[Path, Path, np.random.Generator], Splits]] = {
    "fsdd": _fsdd,
    "an4": _an4,
    "tidigits": _tidigits,
    "folders": _folders,
    "librispeech": librispeech,
    "speech-commands": speech_commands,
    "common-voice": common_voice,
}
