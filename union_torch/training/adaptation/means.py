"""Moving trained means toward a little new data: MAP and MLLR (Virtanen, Singh and Raj 2013, 11.3 and 11.4)."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch import _distributed
from union_torch._torch_state import repeatable
from union_torch.functional.factorization import k_means
from union_torch.nn import DiagonalGMM
from union_torch.systems import Recognizer
from union_torch.systems.model.tables import TRANSFORM, transformed
from union_torch.training.corpus import Corpus
from union_torch.training.statistics import SpeechStatistics

_MLLR_PRIOR_FRAMES = 20.0
_CLASS_FRAMES, _MOST_CLASSES = 200, 32


def by_map(system: Recognizer, corpus: Corpus) -> None:
    map_means(_statistics(system, corpus), system.config.model.relevance)


def by_mllr(system: Recognizer, corpus: Corpus) -> None:
    for _ in range(2):
        mllr_means(_statistics(system, corpus))


def by_mllr_classes(system: Recognizer, corpus: Corpus) -> None:
    """One map for all comes first, so a class that has few frames stays with that. More speech gives more classes."""
    by_mllr(system, corpus)
    statistics, means = _statistics(system, corpus), system.gmm.means.detach().flatten(0, 1)
    count = min(_MOST_CLASSES, max(2, int(statistics.frames.sum()) // _CLASS_FRAMES))
    mllr_means(statistics, k_means(means / system.gmm.log_variances.detach().mean((0, 1)).div(2).exp(), count))


def _statistics(system: Recognizer, corpus: Corpus) -> SpeechStatistics:
    return accumulate(system.gmm, system.log_transitions, corpus, system.learned.of(TRANSFORM))


def accumulate(
    gmm: DiagonalGMM, log_transitions: Tensor | None, corpus: Corpus, transform: Mapping[str, Tensor] | None = None
) -> SpeechStatistics:
    statistics = SpeechStatistics(gmm, log_transitions)
    with repeatable(gmm.means.device):
        for index in _distributed.shard(range(len(corpus))):
            features, lengths, graphs = corpus.batch(index).to(gmm.means.device)
            statistics.add_speech(transformed(features, transform or {}), lengths, graphs)
    statistics.add_up_ranks()
    return statistics


@torch.no_grad()
def map_means(statistics: SpeechStatistics, relevance: float) -> None:
    """Move each mean to the average of its frames and of ``relevance`` copies of itself."""
    gmm = statistics.gmm
    gmm.means.add_(statistics.mean_gradients * gmm.log_variances.exp() / (statistics.dimension_counts + relevance))


@torch.no_grad()
def mllr_means(statistics: SpeechStatistics, classes: Tensor | None = None) -> None:
    """Apply to the means the most likely affine map of each stream, drawn a little toward the identity.

    With the regression class of each Gaussian, ``classes``, each class gets a map of its own.
    """
    gmm = statistics.gmm
    precisions = (-gmm.log_variances.double()).exp()
    parts = gmm.means, statistics.dimension_counts * precisions, statistics.mean_gradients, precisions
    for means, *rest in zip(*(part.flatten(0, 1).split(gmm.streams, -1) for part in parts), strict=True):
        for rows in [slice(None)] if classes is None else classes == classes.unique()[:, None]:
            inputs, (weights, gradients, prior) = (
                pad(means[rows].double(), (1, 0), value=1),
                (own[rows] for own in rest),
            )
            curvatures = torch.einsum(
                "gd,gi,gj->dij", weights + prior * _MLLR_PRIOR_FRAMES / len(inputs), inputs, inputs
            )
            changes = torch.linalg.pinv(curvatures, hermitian=True) @ (gradients.T @ inputs)[..., None]
            means[rows] += inputs @ changes[..., 0].T


@torch.no_grad()
def copy_classes(source: DiagonalGMM, rows: slice, target: DiagonalGMM, places: slice) -> None:
    for old, new in zip(source.parameters(), target.parameters(), strict=True):
        new[places] = old[rows]
