"""The sequences that an HMM is fitted to, from whatever holds them, as batches of a bounded size."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch.functional._checks import check_range
from union_torch.nn.fitting.arrays import as_labels, as_tensor, is_array, readable_again

if TYPE_CHECKING:
    from union_torch.nn.hmm import HMM


class Labelled(NamedTuple):
    """One sequence, and its labels if it has any."""

    frames: Tensor
    labels: Tensor | None


class Padded(NamedTuple):
    """``frames (batch, frames, ...)``, ``lengths (batch,)`` on the host, and any ``labels (batch, frames)``."""

    frames: Tensor
    lengths: Tensor
    labels: Tensor | None


def most_frames(hmm: "HMM") -> int:
    """How many frames to work on at a time."""
    return max(256, (1 << 22 if hmm.allowed.is_cpu else 1 << 26) // max(64, hmm.states))


class Sequences:
    """What ``HMM.fit`` was given, which can be read again and again as ``Padded`` batches."""

    def __init__(self, hmm: "HMM", sequences: Any, labels: Any, lengths: Any) -> None:
        self._hmm = hmm
        self._loader = None
        self._only: list[Padded] = []
        sequences = readable_again(sequences)
        is_list = isinstance(sequences, list | tuple) and all(map(is_array, sequences))
        if is_list or is_array(sequences):
            self._held = sorted(split(hmm, sequences, labels, lengths), key=lambda one: -len(one.frames))
            if self._held and len(self._held) * len(self._held[0].frames) <= most_frames(hmm):
                self._only = list(in_batches(hmm, self._held))
        elif labels is not None or lengths is not None:
            raise ValueError("give a loader's labels and lengths in its batches, as (sequences, labels, lengths)")
        else:
            self._loader = sequences

    def __iter__(self) -> Iterator[Padded]:
        if self._loader is None:
            return iter(self._only) if self._only else in_batches(self._hmm, self._held)
        return in_batches(self._hmm, self._read(self._loader))

    def _read(self, loader: Iterable[Any]) -> Iterator[Labelled]:
        reader = LoaderReader(self._hmm, loader)
        for batch in loader:
            yield from reader.unpack(batch)
        reader.check_lengths()


def split(hmm: "HMM", sequences: Any, labels: Any = None, lengths: Any = None) -> list[Labelled]:
    """A list, a padded batch, or sequences on end, as views of each sequence."""
    if is_array(sequences):
        sequences = as_tensor(sequences)
        on_end = sequences.dim() < 3
        if labels is not None and (on_end or (is_array(labels) and not isinstance(labels, list | tuple))):
            labels = as_labels(labels, sequences.shape[: 1 if on_end else 2])
        if on_end:
            sizes = [len(sequences)] if lengths is None else _lengths(lengths, None, len(sequences))
            if sum(sizes) != len(sequences):
                raise ValueError(f"the lengths add up to {sum(sizes)}, but there are {len(sequences)} frames")
            return split(hmm, list(sequences.split(sizes)), None if labels is None else labels.split(sizes))
        if lengths is not None:
            sizes = _lengths(lengths, len(sequences), sequences.shape[1])
            if isinstance(labels, Tensor):
                labels = [one[:size] for one, size in zip(labels, sizes, strict=True)]
            sequences = [one[:size] for one, size in zip(sequences, sizes, strict=True)]
    elif lengths is not None:
        raise ValueError("a list of sequences needs no lengths")
    labels = [None] * len(sequences) if labels is None else labels
    if len(labels) != len(sequences):
        raise ValueError(f"there are {len(sequences)} sequences, but labels for {len(labels)}")
    found = []
    for sequence, states in zip(sequences, labels, strict=True):
        frames = hmm._checked(as_tensor(sequence))  # noqa: SLF001
        found.append(Labelled(frames, None if states is None else as_labels(states, frames.shape[:1])))
    return found


def _lengths(lengths: Any, count: int | None, longest: int) -> list[int]:
    lengths = as_tensor(lengths).cpu()
    if lengths.dim() != 1 or lengths.is_floating_point() or count not in (None, len(lengths)):
        raise ValueError(f"lengths must be an integer for each sequence, not {lengths.dtype} {tuple(lengths.shape)}")
    check_range("lengths", lengths, longest)
    return lengths.tolist()


class LoaderReader:
    """Takes the sequences out of a loader's batches, whichever way they are packed."""

    def __init__(self, hmm: "HMM", loader: Any) -> None:
        self._hmm = hmm
        self._stacks_items = getattr(loader, "collate_fn", None) is torch.utils.data.default_collate
        self._longest = 0
        self._widest = 0

    def unpack(self, batch: Any) -> list[Labelled]:
        parts = list(batch) if isinstance(batch, list | tuple) else [batch]
        if not parts or not (is_array(parts[0]) or isinstance(parts[0], list | tuple)):
            raise TypeError(f"a batch must be sequences, or a tuple of them with labels or lengths, not {type(batch)}")
        first, *others = parts
        if not is_array(first):
            is_pair = len(first) == 2 and _is_labels(first[1])
            return split(self._hmm, *(zip(*parts, strict=True) if is_pair else parts))
        if not all(map(_is_labels, others)):
            if any(as_tensor(other).shape[1:] != as_tensor(first).shape[1:] for other in others):
                raise ValueError("a batch may hold integer labels and lengths beside its sequences, but nothing else")
            return split(self._hmm, parts)
        first = as_tensor(first)
        if first.dim() >= 3:
            return self._unpack_padded(first, [as_tensor(other) for other in others if other is not None])
        if self._stacks_items:
            raise ValueError(f"a batch is {tuple(first.shape)}, so the loader's items are frames; make each a sequence")
        return split(self._hmm, first, *others)

    def _unpack_padded(self, sequences: Tensor, others: list[Tensor]) -> list[Labelled]:
        labels = [other for other in others if other.dim() != 1]
        lengths = [other for other in others if other.dim() == 1]
        if max(len(labels), len(lengths)) > 1:
            raise ValueError("a batch may hold labels (batch, frames) and lengths (batch,), but only one of each")
        found = split(self._hmm, sequences, labels[0] if labels else None, lengths[0] if lengths else None)
        self._longest = max([self._longest, *(len(one.frames) for one in found)])
        self._widest = max(self._widest, sequences.shape[1])
        return found

    def check_lengths(self) -> None:
        """After a whole pass. A class for each sequence has the shape of lengths, but leaves nearly all as padding."""
        if self._longest <= self._hmm.states and self._longest < self._widest / 2:
            raise ValueError("the loader's lengths look like a class for each sequence; give labels as (batch, frames)")


def _is_labels(values: Any) -> bool:
    return values is None or (is_array(values) and not as_tensor(values).is_floating_point())


def in_batches(hmm: "HMM", sequences: Iterable[Labelled]) -> Iterator[Padded]:
    limit = most_frames(hmm)
    waiting: list[Labelled] = []
    longest = 0
    for sequence in sequences:
        if waiting and (len(waiting) + 1) * max(longest, len(sequence.frames)) > limit:
            yield _padded(waiting)
            waiting = []
            longest = 0
        if len(sequence.frames):
            waiting.append(sequence)
            longest = max(longest, len(sequence.frames))
    if waiting:
        yield _padded(waiting)


def _padded(sequences: list[Labelled]) -> Padded:
    lengths = torch.tensor([len(one.frames) for one in sequences], device="cpu")
    frames = sequences[0].frames[None] if len(sequences) == 1 else pad_sequence([one.frames for one in sequences], True)
    known = next((one.labels for one in sequences if one.labels is not None), None)
    if known is None:
        return Padded(frames, lengths, None)
    labels = [known.new_full((1,), -1) if one.labels is None else one.labels for one in sequences]
    labels.append(known.new_empty(frames.shape[1]))  # This makes them as long as the frames.
    return Padded(frames, lengths, pad_sequence(labels, True, -1)[:-1])
