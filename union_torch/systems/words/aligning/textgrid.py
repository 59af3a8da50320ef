"""An alignment in the TextGrid format of Praat."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from union_torch.systems.words.aligning.results import Alignment, Stretch

_EXTRA = "(not in the transcript)"


def textgrid(alignment: Alignment) -> str:
    """The text of a file with the tiers ``words``, ``phones``, ``extra`` and ``missing``. The last is one of points."""
    end = round(max([alignment.seconds, *(word.end for word in alignment.words[-1:])]), 4)
    words = [Stretch(word.word, word.start, word.end) for word in alignment.words]
    extra = [own._replace(text=_EXTRA) for own in alignment.extra]
    tiers = [
        ("IntervalTier", name, "intervals", [{"xmin": a, "xmax": b, "text": text} for text, a, b in _filled(own, end)])
        for name, own in (("words", words), ("phones", alignment.phones), ("extra", extra))
    ]
    by_time = groupby(alignment.missing, lambda own: own.start)
    points = [{"number": time, "mark": " ".join(own.text for own in group)} for time, group in by_time]
    tiers.append(("TextTier", "missing", "points", points))
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *_fields(0, xmin=0, xmax=end)]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (kind, name, parts, entries) in enumerate(tiers, 1):
        lines += [f"    item [{number}]:", *_fields(2, **{"class": kind}, name=name, xmin=0, xmax=end)]
        lines.append(f"        {parts}: size = {len(entries)}")
        for place, entry in enumerate(entries, 1):
            lines += [f"        {parts} [{place}]:", *_fields(3, **entry)]
    return "".join(f"{line}\n" for line in lines)


def _filled(stretches: Iterable[Stretch], end: float) -> Iterator[Stretch]:
    """A tier has no gaps, so each gets an interval with no text."""
    reached = 0.0
    for text, start, stop in [*stretches, Stretch("", end, end)]:
        if start > reached:
            yield Stretch("", reached, start)
        if stop > (start := max(start, reached)):
            yield Stretch(text, start, stop)
        reached = max(reached, stop)


def _fields(depth: int, **values: object) -> Iterator[str]:
    for name, value in values.items():
        shown = '"{}"'.format(value.replace('"', '""')) if isinstance(value, str) else value
        yield f"{'    ' * depth}{name} = {shown}"
