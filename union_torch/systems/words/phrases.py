"""Saying a written phrase in the words that one model has."""

from collections.abc import Callable, Collection, Container
from functools import cache
from itertools import islice, product

from union_torch.data.text import Normalizer, as_listed
from union_torch.decoding.network import Reading
from union_torch.spoken.markup import without_emoji
from union_torch.spoken.tokens import Written, core, tokens

_MOST_WAYS = 48


class PhraseReader:
    """Gives the ways to say each token of a phrase. Those that need a word which the model lacks are left out.

    Args:
        labels: The words that the model was trained on, if it keeps them.
        knows: Whether it can say a word, with no guessing.
        own: The words of the user's dictionary, which are taken just as they are typed.
    """

    def __init__(self, labels: Collection[str], knows: Callable[[str], bool], own: Container[str] = ()) -> None:
        self._labels, self._as_labels = set(labels), cache(Normalizer(labels).as_labels)
        self._knows, self._own = cache(knows), own

    def __call__(self, phrase: str) -> list[list[Reading]]:
        found, unsaid = list[list[Reading]](), ""
        for token in tokens(phrase):
            ways = [Reading(way, unsaid + own.text, own.value) for own in token for way in self._ways(own) if way]
            found += [ways] if ways else []
            unsaid = "" if ways else f"{unsaid}{token[0].text} "  # Punctuation that stands alone goes with a neighbour.
        if not found:
            return [[Reading([phrase], phrase)]]
        if unsaid:
            found[-1] = [own._replace(written=f"{own.written} {unsaid.strip()}") for own in found[-1]]
        return found

    def _ways(self, token: Written) -> list[tuple[str, ...]]:
        if self._own and (listed := as_listed(token.text, self._own.__contains__)):
            return [(listed,)]
        if (bare := without_emoji(token.text)) != token.text and not self._knows(token.text):
            parts = ([way for own in part for way in self._ways(own) if way] for part in tokens(bare))
            return [sum(chosen, ()) for chosen in islice(product(*filter(None, parts)), _MOST_WAYS)]
        plain = tuple(self._as_labels(token.text).split())
        if token.is_word and not token.readings and token.text.isalpha():
            return [plain]
        ways = list(dict.fromkeys(map(self._spell, token.readings)))
        known = [way for way in ways if not self._lacking(way)]
        as_typed: list[tuple[str, ...]] = [(listed,)] if (listed := as_listed(token.text, self._knows)) else []
        if token.is_word:
            first = as_typed if as_typed and self._lacking(plain) else [plain]
            return list(dict.fromkeys(first + known))
        if not core(token.text).replace(".", "").isalpha():  # Such as 007 or c++, which may be a word of the model.
            known = as_typed + known
        keeps_sign = (token.value or 0) >= 0
        if plain and keeps_sign and self._labels.issuperset(plain):  # To a model of digits, 42 is four two.
            known.append(plain)
        if known or as_typed:
            return list(dict.fromkeys(known or as_typed))
        if not ways or (keeps_sign and not self._lacking(plain)):
            return [plain]
        return [way for way in ways if self._lacking(way) <= self._lacking(ways[0])]

    def _spell(self, words: str) -> tuple[str, ...]:
        return tuple(label for word in words.split() for label in self._as_labels(word).split())

    def _lacking(self, words: tuple[str, ...]) -> set[str]:
        return {word for word in words if not self._knows(word)}
