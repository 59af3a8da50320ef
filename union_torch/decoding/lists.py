"""Reading a list of phrases as people write one, in an argument or in a file."""

import json
import os
import re
import warnings
from itertools import pairwise

from union_torch.spoken.markup import unwrapped, without_list_mark, without_markup

_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}(?:,\d{3})+(?!\d)")
_FILE_NAME = re.compile(r"(?i)[^,\n]*\.(txt|text|csv|tsv|json|jsonl|lst|list|md|ya?ml|jsgf|gram|srt|vtt|lab|docx?|pdf)")
_COMMENT = re.compile(r"\s*(#+\s|//)\s*[^\W\d]|\s*([-=*_#]\s*){3,}$")
_MOST_NAME = 255
_ADVICE = "put a space after a comma that parts phrases, and no comma in a number"


def names_a_file(text: str) -> bool:
    """Whether text that was meant to be words is the name of a file."""
    if len(text) > _MOST_NAME:
        return False
    is_path = bool(re.search(r"[/\\]|\.\w", text)) and os.path.isfile(text)  # noqa: PTH113 It never raises.
    return is_path or (bool(_FILE_NAME.fullmatch(text)) and " " not in text)


def phrases_of_text(text: str) -> list[str]:
    """Parted at each line and each comma, but for the commas of a number such as 1,000."""
    if names := [line for line in text.splitlines() if names_a_file(line)]:
        raise ValueError(f"{names[0]} looks like a file, not a phrase; give it as --phrases, or in Python as a Path")
    phrases = list[str]()
    lines = list(filter(str.strip, text.splitlines()))
    if len(lines) > 1 and all(without_list_mark(line) != line for line in lines):  # Alone, "+ one" is said as it is.
        lines = list(map(_unmarked, lines))
    for line in lines:
        if (listed := _as_json(line, "the list of words")) is not None:
            phrases += listed
            continue
        inside = {at for found in _THOUSANDS.finditer(line) if _is_one_number(found) for at in range(*found.span())}
        cuts = [at for at, letter in enumerate(line) if letter in ",\t\uff0c" and at not in inside]
        phrases += [line[before + 1 : after] for before, after in pairwise([-1, *cuts, len(line)])]
    return list(filter(str.strip, phrases)) or [text]


def phrases_of_file(text: str, name: str) -> list[str]:
    """A JSON list, or a phrase on each line. Bullets, numbers of items, headings and comments are left out."""
    text = unwrapped(text)
    if (listed := _as_json(text, name)) is not None:
        return listed
    if re.match(r"(?i)\s*#JSGF", text) or re.search(r"<[^<>\s]+>\s*=", text):
        raise ValueError(f"{name} is a grammar, not a list of phrases; give it as --grammar")
    lines = {
        number: line.strip()
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not _COMMENT.match(line)
    }
    has_marks = any(without_list_mark(line) != line for line in lines.values())
    phrases = {number: _unmarked(line) for number, line in lines.items() if not (has_marks and line.endswith(":"))}
    for number, phrase in phrases.items():
        # In a longer list, a comma with a space after it is punctuation, as in "Smith, John".
        parting = r"\t|\|| *[,;](?=.*[^\s,;])" if len(phrases) == 1 else r"\t|\||[,;](?=[^\s,;])"
        if found := re.search(parting, re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", phrase)):
            raise ValueError(
                f"{name}, line {number}: {phrase[:40]!r} has a {found[0].strip(' ')!r} inside, so it may be several "
                "phrases or a row of a table; put one phrase on each line, with no such mark"
            )
    return list(phrases.values())


def _unmarked(phrase: str) -> str:
    return without_markup(without_list_mark(phrase))


def _as_json(text: str, name: str) -> list[str] | None:
    """``None`` if it does not begin as JSON does. A phrase may begin with a bracket, as ``[unk] stop`` does."""
    if not re.match(r"""\s*(\[\s*["'\[{]|\{\s*["'])""", text):
        return None
    try:
        listed = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{name} begins as JSON does, but is not valid JSON: {error}") from None
    if not isinstance(listed, list) or not all(isinstance(phrase, str) for phrase in listed):
        raise ValueError(f'{name} is JSON, but not a list of phrases such as ["lights on", "lights off"]')
    return listed


def _is_one_number(found: re.Match[str]) -> bool:
    """It is if a part could be no number of its own, or if words go with it. A list such as 100,200,300 is not."""
    if ",0" in found[0]:
        return True
    before = found.string[: found.start()].rstrip()
    after = found.string[found.end() :].lstrip()
    if before[-1:] not in ("", ",") or after[:1] not in ("", ","):
        warnings.warn(f"{found[0]} is read as one number; {_ADVICE}", stacklevel=4)
        return True
    if found[0].index(",") == 3:
        return False
    raise ValueError(f"{found[0]} may be one number or several phrases; {_ADVICE}")
