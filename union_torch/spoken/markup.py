"""Taking out of a text what is written but never said: subtitles' times, time stamps, tags, Markdown and emoji."""

import html
import re
import unicodedata
from itertools import groupby

_TIME = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d{1,3})?"
_SPAN = rf"{_TIME}(?: ?(?:-->|->|-|\u2013) ?{_TIME})?"
_CUE_TIMES = re.compile(rf"\s*{_TIME}\s*-->\s*{_TIME}(?:\s+\S+:\S+)*\s*")
_STAMP = re.compile(rf"\[{_SPAN}\]|\({_SPAN}\)|<{_TIME}>|\b\d\d:\d\d:\d\d(?:[.,]\d{{1,3}})?\b(?: ?--> ?{_TIME})?")
_LEADING_STAMP = re.compile(rf"\s*{_SPAN}(?!\S)(?! ?[ap]\.?m\b)(?:\s+[-|\u2013\u2014](?!\S))?", re.IGNORECASE)
_INLINE_TAGS = "a|b|c|em|font|i|lang|mark|ruby|s|small|span|strong|sub|sup|u|v"
_BLOCK_TAGS = "blockquote|body|br|div|h[1-6]|html|li|ol|p|ul"
_TAG = re.compile(rf"</?(?:({_BLOCK_TAGS})|{_INLINE_TAGS})(?:[ .][^<>]*|/)?>|\{{\\[^{{}}]*\}}|<!--[^<>]*-->", re.I)
_LINK = re.compile(r"(!?)\[([^\[\]]*)\]\([^()\s]*\)")
_EMPHASIS = re.compile(r"(?<![\w*])(\*{1,3}|_{1,3}|~~|`)(?=[^\s*_])(.{1,2000}?)(?<=[^\s*_])\1(?![\w*])")
_BULLET = r"[-*+\u2013]\s+(?:\[[ xX]\]\s+)?(?=\W*[^\W\d])|[\u2022\u25e6\u2023]\s*"
_ITEM = re.compile(r"\s*(\d{1,5})[.)]\s+(?=\S)")
_LIST_MARK = re.compile(rf"\s*(?:{_BULLET})|{_ITEM.pattern}")
_HEADING = re.compile(r"\s*#{1,6}\s+(?=\S)")
_QUOTATION = re.compile(r"\s*(?:>+\s+)+")
_WRAPPING = re.compile(r"^[ \t]*```[\w+-]*[ \t\r]*$|\x1b\[[\d;]*m|\u2060", re.MULTILINE)
_JOINERS = "\u200d\ufe0e\ufe0f\u20e3"


def plain_lines(text: str) -> list[str]:
    """The lines of a transcript that hold anything to say."""
    lines = _without_cues(unwrapped(text).splitlines())
    filled = [line for line in lines if line.strip()]
    # One line that begins with 7:30 says a time. Many are stamped.
    is_stamped = sum(bool(_LEADING_STAMP.match(line)) for line in filled) > max(1, len(filled) / 4)
    plain, last_item = [], 0
    for line in filled:
        line = _after(_LEADING_STAMP, line) if is_stamped else line
        line = _after(_HEADING, _after(_QUOTATION, _STAMP.sub(" ", line)))
        number = int(found[1]) if (found := _ITEM.match(line)) else None
        if number in (None, 1, last_item + 1):  # Any other may end a sentence that was wrapped, as a year does.
            line, last_item = without_list_mark(line), number or last_item
        line = re.sub(r"(?<!\S)\|(?!\S)", " ", without_markup(line))
        if any(map(str.isalnum, line)):
            plain.append(" ".join(line.split()))
    return plain


def unwrapped(text: str) -> str:
    """Without the fences of a code block, a terminal's colour codes, or the word joiners that our own SRT has."""
    return _WRAPPING.sub("", text)


def without_list_mark(line: str) -> str:
    """Without a bullet or an item's number. Before a numeral, a dash or a star may be meant, so there it stays."""
    return _after(_LIST_MARK, line)


def without_markup(line: str) -> str:
    """Other tags, such as ``<unk>``, may be words of a model."""
    line = _TAG.sub(lambda found: " " if found[1] else "", line)
    line = _LINK.sub(lambda found: "" if found[1] else found[2], line)
    for _ in range(2):  # One kind of emphasis may lie inside another.
        line = _EMPHASIS.sub(r"\2", line)
    return re.sub(r"&#?\w+;", lambda found: html.unescape(found[0]), line)


def without_emoji(text: str) -> str:
    """Also without other pictures, such as a note or a check mark. The sign for degrees is said."""
    if text.isascii():
        return text
    kept = [" " if _is_picture(letter) else letter for letter in text]
    if " " not in (new for old, new in zip(text, kept, strict=True) if old != " "):
        return text
    return " ".join("".join(letter for letter in kept if letter not in _JOINERS).split())


def _is_picture(letter: str) -> bool:
    is_symbol = unicodedata.category(letter) in ("So", "Cn") and unicodedata.normalize("NFKC", letter)[0] not in "°N"
    return is_symbol or letter == "\ufe0f" or "\U0001f3fb" <= letter <= "\U0001f3ff"  # Those are skin tones.


def _without_cues(lines: list[str]) -> list[str]:
    """Of SRT or WebVTT, only what follows each cue's times. A header, a note, or a cue's number or name is left out."""
    if not any(map(_CUE_TIMES.fullmatch, lines)):
        return lines
    said = list[str]()
    for _, group in groupby(lines, lambda line: not line.strip()):
        block = list(group)
        if re.match(r"(WEBVTT|NOTE|STYLE|REGION)(\s|$)", block[0]) and not any(map(_CUE_TIMES.fullmatch, block)):
            continue
        for place, (line, following) in enumerate(zip(block, [*block[1:], ""], strict=True)):
            names_a_cue = _CUE_TIMES.fullmatch(following) and (place == 0 or line.strip().isdecimal())
            if not (names_a_cue or _CUE_TIMES.fullmatch(line)):
                said.append(line)
    return said


def _after(start: re.Pattern[str], line: str) -> str:
    found = start.match(line)
    return line[found.end() :] if found else line
