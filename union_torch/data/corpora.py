"""Reading large public corpora in the layouts in which they are published."""

import csv
import hashlib
import io
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from union_torch._files import from_os, read_text, to_os
from union_torch.data.folders import find_audio, skip
from union_torch.data.manifest import Utterance

Splits = dict[str, list[Utterance]]
_SPLITS = ("train", "dev", "test")


def by_speaker(utterances: Iterable[Utterance]) -> list[list[Utterance]]:
    groups = defaultdict(list)
    for utterance in utterances:
        groups[utterance.speaker or ""].append(utterance)
    return [groups[speaker] for speaker in sorted(groups)]


def hold_out_speakers(utterances: Iterable[Utterance], every: int = 20) -> Splits:
    """Of each ``every`` speakers, one is dev and one is test."""
    splits: Splits = {name: [] for name in _SPLITS}
    for index, rows in enumerate(by_speaker(utterances)):
        splits[{1: "dev", 2: "test"}.get(index % every, "train")] += rows
    return splits


def librispeech(source: Path, *_: object) -> Splits:
    """The published parts. Where there is no ``train-*`` part, speakers are held out of those that there are."""
    paths = find_audio(source)
    files, splits = {path.with_suffix(""): path for path in paths}, defaultdict(list)
    for transcript in sorted(path for folder in {path.parent for path in paths} for path in folder.glob("*.trans.txt")):
        part = transcript.absolute().parents[2].name.partition("-")[0]
        for name, *words in filter(None, map(str.split, read_text(transcript).splitlines())):
            if transcript.parent / name not in files:
                raise FileNotFoundError(f"{transcript} lists {name}, but its folder has no such recording")
            speaker, chapter = [*name.split("-"), ""][:2]
            row = Utterance(
                files[transcript.parent / name], " ".join(words).lower(), speaker, extra={"chapter": chapter}
            )
            splits[part if part in _SPLITS else "dev"].append(row)
    if not splits:
        raise ValueError(f"{source} is not LibriSpeech: it has no audio beside a file like 84-121123.trans.txt")
    rows = [row for part in splits.values() for row in part]
    skip(sorted({*paths} - {row.audio for row in rows}), "only the files that a transcript lists are used")
    return dict(splits) if "train" in splits else hold_out_speakers(rows)


def speech_commands(source: Path, *_: object) -> Splits:
    """Split by the hash of the speaker's name, which is how the corpus's own lists were made."""
    splits, others = defaultdict(list), []
    for path in find_audio(source):
        speaker, marker, _take = from_os(path.stem).partition("_nohash_")
        if not marker or path.parent == source:
            others.append(path)
            continue
        percent = int(hashlib.sha1(speaker.encode(), usedforsecurity=False).hexdigest(), 16) % 2**27 * 100 / (2**27 - 1)
        row = Utterance(path, from_os(path.parent.name), speaker)
        splits["dev" if percent < 10 else "test" if percent < 20 else "train"].append(row)
    if not splits:
        raise ValueError(f"{source} is not Speech Commands, whose files are named like yes/0a7c2a8d_nohash_0.wav")
    skip(others, "a command is named like yes/0a7c2a8d_nohash_0.wav")
    return dict(splits)


def common_voice(source: Path, *_: object) -> Splits:
    """One language's own splits. Its tables have no quoting, so a quotation mark is part of the sentence."""
    splits: Splits = {}
    for table in (table for name in _SPLITS if (table := source / f"{name}.tsv").is_file()):
        reader = csv.DictReader(io.StringIO(read_text(table)), delimiter="\t", quoting=csv.QUOTE_NONE)
        splits[table.stem] = []
        for row in reader:
            if lacking := [name for name in ("path", "sentence", "client_id") if not row.get(name)]:
                raise ValueError(f"{table}, line {reader.line_num} has no {lacking[0]}")
            clip = source / "clips" / to_os(row["path"])
            clip = clip if clip.suffix else clip.with_suffix(".mp3")  # The first release left the suffix out.
            if not clip.is_file():
                raise FileNotFoundError(f"{table}, line {reader.line_num} lists {clip}, which does not exist")
            splits[table.stem].append(Utterance(clip, row["sentence"], row["client_id"]))
    if not splits:
        raise ValueError(f"{source} is not a language of Common Voice: it needs train.tsv beside a folder clips")
    return splits
