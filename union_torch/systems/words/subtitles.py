"""Words as subtitles, in SubRip (SRT) or WebVTT."""

import html
import re
import textwrap
from collections.abc import Iterator, Sequence

from union_torch._names import unknown
from union_torch.systems.words.results import Recognition, Word

FORMATS = ("srt", "vtt")
_LINE, _LINES = 42, 2  # Characters, and lines of them.
_LONGEST, _SHORTEST, _PAUSE = 7.0, 1.0, 0.8  # Seconds.
_ENDS_SENTENCE = re.compile(r"(?<!\b[A-Z])(?<!\b[DM][rs])(?<!\bMrs)[.?!\u3002\uff01\uff1f][\"'\u201d]?$")


def subtitles(result: Recognition, kind: str = "srt") -> str:
    """The text of an ``"srt"`` or ``"vtt"`` file. A cue has up to two lines, and ends at a full stop or a pause."""
    if kind not in FORMATS:
        raise unknown("kind of subtitles", kind, FORMATS)
    cues, blocks, free = list(_cues(result.words)), ["WEBVTT\n"] if kind == "vtt" else [], 0
    for number, cue in enumerate(cues, 1):
        next_start = cues[number][0].start if number < len(cues) else float("inf")
        start = max(free, round(1000 * cue[0].start))
        free = max(start + 1, round(1000 * min(max(cue[-1].end, cue[0].start + _SHORTEST), next_start)))
        lines = (_as_text(line, kind) for line in _lines(cue))
        blocks.append("\n".join([str(number), f"{_time(start, kind)} --> {_time(free, kind)}", *lines, ""]))
    return "".join(f"{block}\n" for block in blocks)


def _cues(words: Sequence[Word]) -> Iterator[list[Word]]:
    cue = list[Word]()
    for word in words:
        if cue and _ends(cue, word):
            yield cue
            cue = []
        cue.append(word)
    if cue:
        yield cue


def _ends(cue: list[Word], following: Word) -> bool:
    is_full = len(_lines([*cue, following])) > _LINES or following.end - cue[0].start > _LONGEST
    return is_full or following.start - cue[-1].end > _PAUSE or bool(_ENDS_SENTENCE.search(cue[-1].word))


def _lines(cue: Sequence[Word]) -> list[str]:
    return textwrap.wrap(" ".join(" ".join(word.word for word in cue).split()), _LINE, break_on_hyphens=False)


def _as_text(line: str, kind: str) -> str:
    """SRT has no escapes, so a word joiner, which does not show, breaks up what a player would take for markup."""
    return html.escape(line, quote=False) if kind == "vtt" else re.sub(r"([<{&\\]|--(?=>))", "\\1\u2060", line)


def _time(milliseconds: int, kind: str) -> str:
    minutes, seconds = divmod(milliseconds // 1000, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}{'.' if kind == 'vtt' else ','}{milliseconds % 1000:03}"
