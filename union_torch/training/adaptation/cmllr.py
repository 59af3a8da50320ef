"""Constrained MLLR: an affine map of a speaker's features, with a block for each stream (Virtanen and others, 11.4)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch import _distributed
from union_torch.functional import viterbi
from union_torch.functional.gaussian import log_normal, spread_streams, sum_streams
from union_torch.graph import Graph
from union_torch.nn import Mixtures
from union_torch.systems import Recognizer
from union_torch.systems.model.tables import TRANSFORM, transformed
from union_torch.systems.sound.recordings import Recording
from union_torch.training.corpus import Corpus
from union_torch.training.statistics import SpeechStatistics

_PRIOR_FRAMES, _CYCLES, _PASSES = 20.0, 10, 3
Transforms = dict[str, Tensor]  # As a model keeps its own, but with the speakers first.


def fit_transform(system: Recognizer, corpus: Corpus) -> None:
    """Give a system the transform that makes the recordings most likely, in place of any that it has."""
    found = {name: part[None] for name, part in system.learned.of(TRANSFORM).items()}
    for _ in range(_PASSES):
        found = estimate_transforms(system, corpus, lambda _: 0, 1, found)
    system.learned.keep(TRANSFORM, {name: part[0] for name, part in found.items()})


@torch.no_grad()
def train_across_speakers(system: Recognizer, corpus: Corpus, rounds: int, variance_floor: Tensor) -> None:
    """Speaker adaptive training: the Gaussians learn only what each speaker's own transform cannot explain."""
    batches = [corpus.recordings(index) for index in range(len(corpus))]
    names = sorted({recording.utterance.speaker or "" for batch in batches for recording in batch})
    places, found = {name: place for place, name in enumerate(names)}, Transforms()

    def owner(recording: Recording) -> int:
        return places[recording.utterance.speaker or ""]

    for _ in range(rounds):
        found = estimate_transforms(system, corpus, owner, len(names), found)
        statistics = SpeechStatistics(system.gmm, system.log_transitions)
        for index in _distributed.shard(range(len(corpus))):
            features, lengths, graphs = corpus.batch(index).to(system.device)
            statistics.add_speech(_moved(features, found, list(map(owner, batches[index]))), lengths, graphs)
        statistics.add_up_ranks()
        statistics.update(variance_floor)


@torch.no_grad()
def estimate_transforms(
    system: Recognizer, corpus: Corpus, owner: Callable[[Recording], int], speakers: int, previous: Transforms
) -> Transforms:
    """One step of EM for each speaker, from the alignments that the previous transforms give."""
    mixtures = system.gmm.mixtures()
    priors, streams = _prior_sums(mixtures), list(mixtures.streams)
    sums = [prior.new_zeros(speakers, *prior.shape) for prior in priors]
    frames = priors[0].new_zeros(speakers)
    for index in _distributed.shard(range(len(corpus))):
        features, lengths, graphs = corpus.batch(index).to(system.device)
        owners = torch.tensor(list(map(owner, corpus.recordings(index))), device=system.device)
        precisions, pulls = _targets(mixtures, _moved(features, previous, owners), lengths, system.weigh(graphs))
        for total, *parts in zip(
            sums, *(part.split(streams, -1) for part in (features, precisions, pulls)), strict=True
        ):
            total.index_add_(0, owners, sum_frames(*parts))
        frames.index_add_(0, owners, lengths.double())
    frames = _distributed.add_up(frames) + _PRIOR_FRAMES
    blocks = [solve(_distributed.add_up(total) + prior, frames) for total, prior in zip(sums, priors, strict=True)]
    squares = zip(*(block[..., :-1] for block in blocks), strict=True)
    found = {
        "matrix": torch.stack([torch.block_diag(*own) for own in squares]),
        "offset": torch.cat([block[..., -1] for block in blocks], -1),
        "log_jacobians": torch.stack([block[..., :-1].slogdet()[1] for block in blocks], -1),
    }
    return {name: part.to(mixtures.means.dtype) for name, part in found.items()}


def sum_frames(features: Tensor, precisions: Tensor, pulls: Tensor) -> Tensor:
    """From one stream's ``(..., frames, size)``: for each row, the book's G with its k as a last column."""
    inputs = pad(features.double(), (0, 1), value=1)
    targets = torch.cat([precisions[..., None] * inputs[..., None, :], pulls[..., None].double()], -1)
    return torch.einsum("...ti,...trj->...rij", inputs, targets)


def solve(sums: Tensor, frames: Tensor) -> Tensor:
    """The best ``[A b]``, ``(..., size, size + 1)``. Each row in turn takes the better root of a quadratic."""
    inverses, size = torch.linalg.inv(sums[..., :-1]), sums.shape[-3]
    rows = torch.eye(size, size + 1).to(sums).expand(*sums.shape[:-3], -1, -1).clone()
    for _ in range(_CYCLES):
        for row in range(size):
            cofactors = pad(torch.linalg.inv(rows[..., :-1])[..., row], (0, 1))
            along, start = (
                (inverses[..., row, :, :] @ part[..., None])[..., 0] for part in (cofactors, sums[..., row, :, -1])
            )
            square, linear = (cofactors * along).sum(-1), (cofactors * start).sum(-1)
            root = (linear.square() + 4 * square * frames).sqrt().copysign(linear)
            rows[..., row, :] = ((root - linear) / (2 * square))[..., None] * along + start
    return rows


def _moved(features: Tensor, transforms: Transforms, owners: Sequence[int] | Tensor) -> Tensor:
    return transformed(features, {name: part[owners] for name, part in transforms.items()})


def _targets(mixtures: Mixtures, features: Tensor, lengths: Tensor, graphs: Graph) -> tuple[Tensor, Tensor]:
    """Each frame's expected precisions, and those times the means, in its state on the best path."""
    assert graphs.columns is not None
    paths = viterbi(mixtures.evidence(features).union(0)[..., 0], graphs, lengths).paths
    classes = graphs.columns.gather(1, paths.clamp_min(0))
    means, log_variances = mixtures.means[classes], mixtures.log_variances[classes]
    streams = [features.shape[-1]] if mixtures.shared else mixtures.streams
    scores = (
        sum_streams(log_normal(features[:, :, None], means, log_variances), streams) + mixtures.log_weights[classes]
    )
    precisions = spread_streams(scores.softmax(2), streams) * (-log_variances).exp() * (paths >= 0)[..., None, None]
    return precisions.sum(2), (precisions * means).sum(2)


def _prior_sums(mixtures: Mixtures) -> list[Tensor]:
    """Those of a few frames that are drawn from the model itself, whose best transform is the identity."""
    streams, weights = list(mixtures.streams), mixtures.log_weights.exp() * _PRIOR_FRAMES / len(mixtures.means)
    weights = weights if mixtures.shared else spread_streams(weights, streams)
    parts = mixtures.means, mixtures.log_variances.exp(), weights * (-mixtures.log_variances).exp()
    found = []
    for means, variances, precisions in zip(*(part.flatten(0, 1).split(streams, -1) for part in parts), strict=True):
        spread = torch.diag_embed(precisions.T @ variances)
        found.append(sum_frames(means, precisions, precisions * means) + pad(spread, (0, 2, 0, 1)))
    return found
