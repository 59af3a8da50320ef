"""Which of the words on a path through one window can be relied on."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from union_torch.systems.words.judging.confidence import Fit

# The gain that a run of words needs, for the search to go on from it. It may follow on at once, or after other speech,
# or after words that were passed over. In that case it needs less if nothing better was found.
_FOLLOWS, _AFTER_TALK, STRONG, _BEST_THERE_IS = 1.5, 5.0, 30.0, 10.0
_BEFORE_ONE, _ISLAND = 2.5, 15.0  # What a run before such a one needs, and if words were passed over on both sides.
_TALK_FRAMES = 20


class Said(NamedTuple):
    """A token, its words' spans of frames, and by how many frames of misfit it beats any speech."""

    token: int
    spans: Sequence[Sequence[int]]
    gain: float


class Path(NamedTuple):
    """The way through one window. ``talk`` are the frames that hold other speech."""

    said: list[Said]
    fit: Fit
    classes: np.ndarray
    talk: np.ndarray

    @property
    def gain(self) -> float:
        return sum(said.gain for said in self.said)

    def settled(self, following: int, latest: int, *, lenient: bool = False, at_end: bool = False) -> "Path":
        """With its tokens up to the end of the last run that fits well enough, but for those that chance could give.

        Args:
            following: The token that was expected first.
            latest: The last frame at which one may end.
            lenient: Whether nothing better was found.
            at_end: Whether the recording ends here, so that nothing better will be.
        """
        runs, kept, waiting, reached = list(self._runs(latest)), list[Said](), list[Said](), 0
        for place, run in enumerate(runs):
            gain, passed = sum(said.gain for said in run), run[0].token != following
            if passed:
                needed = _BEST_THERE_IS if lenient else STRONG
            else:
                needed = _AFTER_TALK if self._has_talk(reached, run[0].spans[0][1]) else _FOLLOWS
            if gain >= needed or (at_end and (needed == _FOLLOWS or gain >= needed / 3)):
                kept, waiting = kept + waiting + run, []
                following, reached = run[-1].token + 1, run[-1].spans[-1][2]
            elif place + 1 < len(runs):
                is_island = passed and runs[place + 1][0].token > run[-1].token + 1
                waiting += run if gain >= (_ISLAND if is_island else _BEFORE_ONE) else []
        return self._replace(said=kept)

    def _runs(self, latest: int) -> Iterator[list[Said]]:
        """Tokens that follow each other in the transcript, and in the sound."""
        run = list[Said]()
        for said in (said for said in self.said if said.spans[-1][2] <= latest):
            if run and (said.token > run[-1].token + 1 or self._has_talk(run[-1].spans[-1][2], said.spans[0][1])):
                yield run
                run = []
            run.append(said)
        yield from [run] if run else []

    def _has_talk(self, first: int, after: int) -> bool:
        return bool(self.talk[first:after].sum() > _TALK_FRAMES)
