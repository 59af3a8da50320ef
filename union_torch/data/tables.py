"""Reading CSV, TSV, JSON and JSON Lines as people and their tools save them."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from union_torch._files import read_text
from union_torch.data.limits import MAX_MANIFEST_BYTES

_SYNONYMS = {
    "audio": "path file filename file_name filepath file_path audio_file audio_path audio_filepath wav wav_path "
    "wav_filename",
    "text": "transcript transcription sentence words wrd",
    "speaker": "speaker_id speaker_name spk spk_id spkid client_id",
    "start": "start_time begin offset",
    "end": "end_time stop",
    "channel": "",
}
COLUMNS = tuple(_SYNONYMS)
_TITLE_LINES = 20
Report = Callable[[str], None]


class Record(NamedTuple):
    """Where a row is, for messages, and its cells under their standard names."""

    origin: str
    cells: dict[str, str]


def read_table(path: Path, report: Report) -> Iterator[Record]:
    """Raise an error if the file is no manifest at all, and ``report`` what is wrong with single rows."""
    text = read_text(path, MAX_MANIFEST_BYTES)
    if re.match(r"\s*(\{|\[\s*[\[\]{\"\d])", text):
        return _json(path, text, report)
    try:
        return _delimited(path, text, report)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table: {error}; look for a stray quotation mark") from None


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", re.sub(r"\(s(ec(onds)?)?\)", "", name.lower()).strip())


def _standard_names(names: Sequence[str]) -> list[str]:
    """A column's own name beats a synonym, which is then kept as a further column."""
    plain, standard = [_plain(name) for name in names], list(names)
    for column, synonyms in _SYNONYMS.items():
        places = [place for place, name in enumerate(plain) if name == column]
        places = places or [place for place, name in enumerate(plain) if name in synonyms.split()]
        if len(places) > 1:
            raise ValueError(f"both {names[places[0]]!r} and {names[places[1]]!r} could be the {column}; rename one")
        for place in places:
            standard[place] = column
    if repeated := [name for name in standard if name and standard.count(name) > 1]:
        raise ValueError(f"the column {repeated[0]!r} is named twice")
    return standard


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        if "".join(row).strip():
            yield line, [cell.strip() for cell in row]
        line = reader.line_num + 1


def _tabbed_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Many programs write TSV with no quoting, as Common Voice is, so a quotation mark may be plain text."""
    lines = [
        (number, line.split(delimiter)) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip()
    ]
    bare = [(number, [_unquoted(cell.strip()) for cell in cells]) for number, cells in lines]
    with suppress(csv.Error):
        quoted = list(_rows(text, delimiter))
        whole = [sum(len(cells) == len(rows[0][1]) for _, cells in rows) for rows in (quoted, bare)]
        if whole[0] >= whole[1] and whole[1] < len(bare):  # Then a quoted cell holds a tab or a line break.
            return iter(quoted)
    return iter(bare)


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if re.fullmatch(r'"(?:[^"]|"")*"', cell) else cell


def _find_header(path: Path, text: str) -> tuple[int, str]:
    """The first line that names an audio column, and the delimiter that gives it the most known columns."""
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text[:100_000]), 1) if line.strip()]
    for number, line in lines[:_TITLE_LINES]:
        splits = {mark: [_plain(cell) for _, row in _rows(line, mark) for cell in row] for mark in ",\t;|"}
        if marks := [mark for mark, names in splits.items() if _names_audio(names)]:
            return number, max(marks, key=lambda mark: len(splits[mark]))
    start = f"; it starts with {lines[0][1][:80]!r}" if lines else ": it is empty"
    raise ValueError(f"{path} has no 'audio' column{start}")


def _delimited(path: Path, text: str, report: Report) -> Iterator[Record]:
    header_line, delimiter = _find_header(path, text)
    skipped = re.split(r"\r\n?|\n", text, maxsplit=header_line - 1)[-1] if header_line > 1 else text
    (_, names), *rows = (_tabbed_rows if delimiter == "\t" else _rows)("\n" * (header_line - 1) + skipped, delimiter)
    try:
        header = _standard_names(names)
    except ValueError as error:
        raise ValueError(f"{path}, line {header_line}: {error}") from None
    width, records = max(place for place, name in enumerate(header) if name) + 1, []
    for line, cells in rows:
        origin = f"{path}, line {line}"
        if cells == names:  # As where two manifests were joined.
            continue
        if len(cells) < width or any(cells[len(header) :]):
            report(f"{origin}: it has {len(cells)} cells, but the header has {width}")
        elif any("\n" in cell and cell.count(delimiter) >= max(1, width - 1) for cell in cells):
            report(f"{origin}: a quotation mark is left open, and takes in the next rows")
        else:
            records.append(Record(origin, {name: cell for name, cell in zip(header, cells, strict=False) if name}))
    return _with_decimal_points(records, delimiter, report)


def _with_decimal_points(records: list[Record], delimiter: str, report: Report) -> Iterator[Record]:
    """Turn decimal commas into points, unless a mark could as well separate thousands."""
    times = [cells.get(name, "") for _, cells in records for name in ("start", "end")]
    commas, points = (any(mark in time for time in times) for mark in ",.")
    for record in records:
        for name in record.cells.keys() & {"start", "end"}:
            value = record.cells[name]
            if commas and (points or delimiter == ",") and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", value):
                report(f"{record.origin}: its {name}, {value}, could be decimal or thousands; use only decimal points")
                break
            record.cells[name] = value if "." in value else value.replace(",", ".", 1)
        else:
            yield record


def _json(path: Path, text: str, report: Report) -> Iterator[Record]:
    for origin, row in _json_rows(path, text, report):
        try:
            if not isinstance(row, dict):
                raise ValueError("it is not a JSON object")
            row = {name: value for name, value in row.items() if value is not None}
            values = (value if isinstance(value, str) else json.dumps(value) for value in row.values())
            cells = dict(zip(_standard_names(list(row)), map(str.strip, values), strict=True))
            for name, value in zip(cells, row.values(), strict=True):
                if name in COLUMNS and not isinstance(value, str):
                    raise ValueError(f"its {name} must be text or a number")
        except (ValueError, RecursionError) as error:
            report(f"{origin}: {error}")
        else:
            yield Record(origin, cells)


def _json_rows(path: Path, text: str, report: Report) -> Iterator[tuple[str, Any]]:
    """The rows of one array, of one object that holds them by their ids or as its only list, or else of each line."""
    parse = partial(json.loads, parse_float=str, parse_int=str, object_pairs_hook=_without_repeats)
    try:
        whole = parse(text)
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("[") or re.match(r"\s*\{\s*?[\r\n]", text):
            raise ValueError(f"{path} is not valid JSON: {error}") from None
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
            try:
                if line.strip():
                    yield f"{path}, line {number}", parse(line)
            except (ValueError, RecursionError) as fault:
                report(f"{path}, line {number}: it is not one whole JSON object: {getattr(fault, 'msg', fault)}")
        return
    if isinstance(whole, dict) and whole and all(isinstance(row, dict) for row in whole.values()):
        whole = [{"id": name} | row for name, row in whole.items()]
    elif isinstance(whole, dict) and not _names_audio(whole):
        lists = [value for value in whole.values() if isinstance(value, list)]
        whole = lists[0] if len(lists) == 1 else whole
    if isinstance(whole, list):
        yield from ((f"{path}, item {number}", row) for number, row in enumerate(whole, 1))
    else:
        yield f"{path}, line 1", whole


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON keeps only the last of two equal keys, which would lose a row or a cell silently."""
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"the key {Counter(name for name, _ in pairs).most_common(1)[0][0]!r} is given twice")
    return found


def _names_audio(names: Iterable[str]) -> bool:
    return any(_plain(name) in ("audio", *_SYNONYMS["audio"].split()) for name in names)
