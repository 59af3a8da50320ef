"""Ids for Kaldi and CTM output, in which different recordings must never share one."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

from union_torch._files import from_os
from union_torch.cli.output import printable
from union_torch.data import Utterance


class Ids(NamedTuple):
    utterance: str
    recording: str


def token(text: str) -> str:
    """A name as one field of a line whose fields are separated by spaces."""
    return printable("_".join(text.split()))


def make_ids(rows: Sequence[Utterance]) -> list[Ids]:
    """A row's own ids, or else its file's stem, with as many of the folders above as it takes to tell files apart."""
    files = [row.audio.absolute() for row in rows]
    names = _shortest_names(set(files))
    recordings = [token(row.extra.get("recording") or names[file]) for row, file in zip(rows, files, strict=True)]
    utterances = [
        token(row.extra.get("id") or names[file] + _place(row)) for row, file in zip(rows, files, strict=True)
    ]
    return list(map(Ids, _numbered(utterances, range(len(rows))), _numbered(recordings, files)))


def _place(row: Utterance) -> str:
    return "".join(f"-{value:.10g}" for value in (row.channel, row.start) if value is not None)


def _shortest_names(files: set[Path]) -> dict[Path, str]:
    names, by_stem = {}, defaultdict(list)
    for file in files:
        by_stem[file.stem].append(file)
    for stem, group in by_stem.items():
        folders, depth = {file.parent.parts[1:] for file in group}, 0
        while len({folder[len(folder) - min(depth, len(folder)) :] for folder in folders}) < len(folders):
            depth += 1
        twins = Counter(file.parent for file in group)
        for file in group:
            above = file.parent.parts[1:][-depth:] if depth else ()
            names[file] = from_os("-".join([*above, file.name if twins[file.parent] > 1 else stem]))
    return names


def _numbered(names: Sequence[str], owners: Sequence[Hashable]) -> list[str]:
    """Where different owners still share a name, those after the first get a number."""
    taken, counts, given = set(names), Counter[str](), dict[tuple[str, Hashable], str]()
    for name, owner in dict.fromkeys(zip(names, owners, strict=True)):
        counts[name] += 1
        while counts[name] > 1 and f"{name}-{counts[name]}" in taken:
            counts[name] += 1
        given[name, owner] = name if counts[name] == 1 else f"{name}-{counts[name]}"
        taken.add(given[name, owner])
    return [given[pair] for pair in zip(names, owners, strict=True)]
