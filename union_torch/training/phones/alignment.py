"""Giving each frame of a corpus its class, by the best path through its transcript."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch import _distributed
from union_torch._progress import track
from union_torch._signals import raise_if_stopped
from union_torch.decoding import word_spans
from union_torch.functional import viterbi
from union_torch.systems import Recognizer
from union_torch.training.corpus import Corpus


class FrameLabels(NamedTuple):
    """The class of each frame of a recording, and each word's first frame and the one after its last ``(words, 2)``."""

    classes: np.ndarray
    words: np.ndarray


Alignments = Sequence[Sequence[FrameLabels]]  # Of each recording of each batch.


@torch.no_grad()
def align(system: Recognizer, corpus: Corpus, progress: bool = False) -> Alignments:
    """Every process gets them all."""
    found = []
    for index in track(_distributed.shard(range(len(corpus))), "Aligning", progress):
        raise_if_stopped()
        features, lengths, graphs = corpus.batch(index).to(system.device)
        assert graphs.columns is not None
        scores = system.acoustic_model.evidence(features, lengths).union(0)[..., 0]
        paths = viterbi(scores, system.weigh(graphs), lengths).paths
        classes = graphs.columns.gather(1, paths.clamp_min(0)).short().numpy(force=True)
        found.append(
            [
                FrameLabels(own[:length].copy(), np.array(spans, int).reshape(-1, 3)[:, 1:])
                for own, length, spans in zip(classes, lengths.tolist(), word_spans(graphs, paths), strict=True)
            ]
        )
    return _distributed.unshard(found)


def sum_by_key(
    corpus: Corpus, alignments: Alignments, keys: Callable[[FrameLabels], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The keys that occur, and for each the count of its frames, their sum and the sum of their squares."""
    seen, totals = torch.zeros(0, dtype=torch.long), list[Tensor]()
    for index, own in enumerate(alignments):
        features, lengths, _ = corpus.batch(index)
        frames = torch.cat([item[:length] for item, length in zip(features, lengths, strict=True)]).double()
        rows = torch.cat([*totals, torch.cat([frames.new_ones(len(frames), 1), frames, frames.square()], 1)])
        seen, places = torch.cat([seen, *(torch.tensor(keys(item)) for item in own)]).unique(return_inverse=True)
        totals = [rows.new_zeros(len(seen), rows.shape[1]).index_add_(0, places, rows)]
    return seen.numpy(), totals[0].numpy()


def contexts(alignment: FrameLabels, phones: int, states: int) -> np.ndarray:
    """For an alignment to phones without context, each frame's place in a flattened tying, or -1 in silence."""
    places, shape = np.full(len(alignment.classes), -1), (phones + 1, phones, phones + 1, states)
    for start, end in alignment.words:
        phone, state = np.divmod(alignment.classes[start:end], states)
        begins = np.diff(state, prepend=states) < 0
        string, position = np.pad(phone[begins], 1, constant_values=phones), begins.cumsum()
        places[start:end] = np.ravel_multi_index((string[position - 1], phone, string[position + 1], state), shape)
    return places


def class_means(corpus: Corpus, alignments: Alignments, classes: int) -> Tensor:
    """The mean features of each class, as if it also had one frame at the mean of them all."""
    seen, sums = sum_by_key(corpus, alignments, lambda alignment: alignment.classes.astype(int))
    counts, totals = torch.tensor(sums[:, :1]), torch.tensor(sums[:, 1:]).chunk(2, 1)[0]
    means = (totals.sum(0) / counts.sum()).repeat(classes, 1)
    means[seen] = (means[seen] + totals) / (1 + counts)
    return means
