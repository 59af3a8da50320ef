"""Cutting long sound where nobody speaks."""

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, pairwise

import numpy as np

from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window

_STEP_SECONDS, _PAUSE_STEPS = 0.02, 15
_REACH_SECONDS = 4.0


def quietest(channels: np.ndarray, segments: Segments, first: int, stop: int, rate: int) -> int:
    """The sample from ``first`` to ``stop`` around which speech is least likely, or with no detector, least loud."""
    step = round(_STEP_SECONDS * rate)
    steps = channels[:, first : stop - (stop - first) % step].reshape(len(channels), -1, step)
    levels, middles = np.log(steps.var(-1) + 1e-12).mean(0), first + step // 2 + step * np.arange(steps.shape[1])
    if segments.speech is not None:
        levels = levels + segments.log_odds(middles)
    return int(middles[_PAUSE_STEPS // 2 + np.convolve(levels, np.ones(_PAUSE_STEPS), "valid").argmin()])


def cut_at_pauses(channels: np.ndarray, segments: Segments, most: int, rate: int) -> list[Window]:
    """Windows of up to ``most`` samples that do not overlap. One also ends near where a device starts or stops."""
    edges = [0]
    for end in [*_changes(channels, segments, rate), channels.shape[1]]:
        while (left := end - edges[-1]) > most:
            first, stop = min(most // 2, left // 3), min(most, left - most // 6)
            edges.append(quietest(channels, segments, edges[-1] + first, edges[-1] + stop, rate))
        edges.append(end)
    return [Window(start, stop, start, stop) for start, stop in pairwise(edges)]


def _changes(channels: np.ndarray, segments: Segments, rate: int) -> list[int]:
    """A pause just inside each end of a device's sound, wherever there is speech beyond that end."""
    samples, reach, found = channels.shape[1], round(_REACH_SECONDS * rate), list[int]()

    def is_missed(first: int, stop: int) -> bool:
        places = np.arange(first, stop, rate // 50)
        return stop - first > rate and (segments.speech is None or segments.log_odds(places).max() > 0)

    for sounding in channels != 0 if len(channels) > 1 else ():
        first, stop = int(sounding.argmax()), samples - int(sounding[::-1].argmax())
        if stop - first > rate:
            ends = (first, min(first + reach, stop)), (max(first, stop - reach), stop)
            needed = is_missed(0, first), is_missed(stop, samples)
            found += [quietest(channels, segments, *span, rate) for span in compress(ends, needed)]
    found = sorted(at for at in found if at < samples - rate // 2)
    return [at for before, at in pairwise([0, *found]) if at - before > rate // 2]


def in_parts(
    blocks: Iterable[np.ndarray], size: int, slack: int, find_pause: Callable[[np.ndarray], int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Parts of ``(channels, samples)``, each after its first sample. They do not depend on how the blocks are cut.

    ``find_pause`` is given the ``slack`` samples before each ``size``. The last part is never shorter than those.
    """
    waiting, count, start = list[np.ndarray](), 0, 0
    for block in blocks:
        waiting.append(block)
        count += block.shape[1]
        while count > size + slack:
            sound = _joined(waiting)
            end = size - slack + find_pause(sound[:, size - slack : size])
            waiting, count = [sound[:, end:]], count - end
            yield start, sound[:, :end]
            start += end
    yield start, _joined(waiting)


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 1)
