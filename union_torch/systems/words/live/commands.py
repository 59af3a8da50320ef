"""The commands in an utterance that holds more than one, or other talk as well."""

from typing import NamedTuple

from union_torch.systems.words.judging.scenes import ScoredWindow
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.spotting.matches import Matcher

_LEAST_IN_FRONT = 0.02  # The confidence that is enough for words with nothing but background around them.
_TALK_SECONDS = 0.5


class Commands(NamedTuple):
    """What was made of one utterance.

    Attributes:
        results: The strings of the grammar that stand apart from all else.
        under_way: Whether the sound ends inside one that fits so far.
        is_talk: Whether most of its speech is no part of any.
    """

    results: list[Recognition]
    under_way: bool = False
    is_talk: bool = False


def find_commands(matcher: Matcher, heard: ScoredWindow | None, *, goes_on: bool = False) -> Commands:
    """A command is judged beside what is around it, but a pause and then another command do not count against it."""
    if heard is None:
        return Commands([])
    judge, scene = matcher.judge, heard.scene
    fit, matches = matcher.matches(heard, judge.scores_among_talk(scene), goes_on=goes_on)
    least = judge.info.config.confidence.threshold
    alone = [matcher.string(fit, match) for match in matches]
    whole = [(match, string) for match, string in zip(matches, alone, strict=True) if match.whole]
    good, results = [match for match, string in whole if string.confidence >= least], list[Recognition]()
    for match, by_itself in whole:
        if by_itself.confidence >= _LEAST_IN_FRONT:
            others = [span for other in good if other is not match for span in other.spans]
            string, in_front = judge.in_scene(scene, fit, match.spans, by_itself, others)
            string = judge.beside_opposites(string, scene.scores[0, :, :-1])
            if string.confidence >= (_LEAST_IN_FRONT if in_front else least):
                results.append(matcher.result(heard, string))
    under_way = bool(matches) and not matches[-1].whole and alone[-1].confidence >= least
    longest = max((scene.speech[scene.covered(match.spans)].sum() for match in matches), default=0)
    is_talk = scene.speech.sum() - longest > max(longest, _TALK_SECONDS / scene.frame_seconds)
    return Commands([result for result in results if result.words], under_way, bool(is_talk))
