"""A sample of a fixed size from data of any size."""

import numpy as np

from union_torch import _distributed

_LARGEST_KEY = np.iinfo(np.uint64).max


def scramble(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A key for each integer, as if drawn at random. The constants are those of SplitMix64."""
    keys = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


class Reservoir:
    """The items with the lowest keys in each group. It does not depend on their order, batches or processes.

    Args:
        limits: The most items of each group.

    Attributes:
        fields: The keys, the groups, and whatever else was added, in order of group and key.
    """

    def __init__(self, limits: list[int]) -> None:
        self._limits = np.array(limits)
        self._highest = np.full(len(limits), _LARGEST_KEY)
        self.fields: list[np.ndarray] = []

    def wanted(self, keys: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The places of the items that are worth adding, in order of group and key."""
        places = np.flatnonzero(keys <= self._highest[groups])
        places = places[np.argsort(keys[places])]
        places = places[np.argsort(groups[places], kind="stable")]
        ranks = np.arange(len(places)) - np.searchsorted(groups[places], groups[places])
        return places[ranks < self._limits[groups[places]]]

    def add(self, *fields: np.ndarray) -> None:
        if self.fields:
            fields = tuple(np.concatenate(pair) for pair in zip(self.fields, fields, strict=True))
        kept = self.wanted(fields[0], fields[1])
        self.fields = [field[kept] for field in fields]
        keys, groups = self.fields[:2]
        sizes = np.bincount(groups, minlength=len(self._limits))
        full = sizes == self._limits
        self._highest[full] = keys[sizes.cumsum()[full] - 1]

    def add_up_ranks(self) -> None:
        shares = _distributed.unshard([self.fields])
        self.fields = []
        for fields in filter(None, shares):
            self.add(*fields)
