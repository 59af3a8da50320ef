"""A mixture of Student t densities whose streams move together through shared factors.

Given its factors, a component's streams are independent. So any subset of them has an exact density, which takes one
matrix of the factors' size however many streams there are. The rows are the last axis throughout.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.functional.features import project
from union_torch.nn._layout import Layout
from union_torch.nn.repair.buffers import FittedBuffers

DEGREES = 20.0
MOST_LISTED = 9  # With up to this many streams, every subset is scored.
# Each density also loses a nat for this much squared distance. A t alone would explain many wild streams at once by one
# large scale, more cheaply than by their faults.
_TAPER = 30.0
_FARTHEST = 1e6  # In scales. Squares of more could overflow.


class Given(NamedTuple):
    """What each component makes of one subset of each row's streams.

    Attributes:
        scores: The log of its weight times its density, ``(components, rows)``.
        factors: Their posterior mean, ``(components, rank, rows)``.
        covariance: Their posterior covariance, ``(components, rank, rank, rows)``.
        distances: The squared Mahalanobis distance, ``(components, rows)``.
        offsets: The part of the scores that the readings do not change, ``(components, rows)``.
        dimensions: How many features the subset has, ``(rows,)``.
    """

    scores: Tensor
    factors: Tensor
    covariance: Tensor
    distances: Tensor
    offsets: Tensor
    dimensions: Tensor


class FactorMixture(FittedBuffers):
    """It starts with no components. It may be fitted to several features for each one of the streams'.

    Attributes:
        centre: That of each feature, ``(D, 1)``. The other buffers are of features less this, over ``scale``.
        scale: That of each feature, ``(D, 1)``.
        log_weights: ``(components, 1)``.
        log_favours: The part of those that is only for judging streams, and not for filling them in.
        means: ``(components, D, 1)``.
        loadings: How the features follow the factors, ``(components, D, rank)``.
        noise: The covariance within each stream that the factors leave, flat, ``(components, sum of squared sizes)``.
    """

    centre: Tensor
    scale: Tensor
    log_weights: Tensor
    log_favours: Tensor
    means: Tensor
    loadings: Tensor
    noise: Tensor
    _whitening: Tensor
    _log_jacobians: Tensor
    _directions: Tensor
    _outer: Tensor
    _sizes: Tensor
    _wild_offsets: Tensor
    _constants: Tensor
    subsets: Tensor
    _projections: Tensor
    _offsets: Tensor

    def __init__(self, streams: Sequence[int]) -> None:
        super().__init__()
        self._streams = list(streams)
        self.layout = Layout(streams)
        size = sum(streams)
        self.register_buffer("centre", torch.zeros(size, 1))
        self.register_buffer("scale", torch.ones(size, 1))
        self.register_buffer("log_weights", torch.zeros(0, 1))
        self.register_buffer("log_favours", torch.zeros(0, 1))
        self.register_buffer("means", torch.zeros(0, size, 1))
        self.register_buffer("loadings", torch.zeros(0, size, 1))
        self.register_buffer("noise", torch.zeros(0, sum(size**2 for size in streams)))

    @property
    def is_fitted(self) -> bool:
        return self.means.shape[0] > 0

    @property
    def rank(self) -> int:
        return self.loadings.shape[-1]

    @property
    def lists_subsets(self) -> bool:
        return len(self.layout.streams) <= MOST_LISTED

    def standard(self, values: Tensor) -> Tensor:
        return ((values - self.centre) / self.scale).clamp(-_FARTHEST, _FARTHEST)

    def whiten(self, standard: Tensor) -> Tensor:
        """``(D, rows) -> (components, D, rows)``, in which each component's noise is the identity."""
        parts = zip(self._blocks(self._whitening), self.layout.split(standard - self.means), strict=True)
        return self.layout.join(
            [matrix * part if matrix.shape[-1] == 1 else _times(matrix, part) for matrix, part in parts]
        )

    def faulty(self, standard: Tensor, stale: Tensor) -> Tensor:
        """The log-density of each stream if it is corrupt, ``(streams, rows)``.

        It may be a plausible reading from another time, or lie far out from one component, or from all the data.
        """
        variances = 1 + self._directions.square().sum(-1, keepdim=True)
        offsets = self.log_weights[..., None] + self._log_jacobians - self.layout.sum(variances.log()) / 2
        distances = self.layout.sum(self.whiten(standard).square() / variances)
        plausible = self._student(offsets - stale, distances, self._sizes)
        near = offsets + self._wild(distances) - 2
        far = self._wild(self.layout.sum(standard.square()))
        return log_total(torch.cat([plausible, near, far[None]]))

    def of_all_subsets(self, white: Tensor) -> Tensor:
        """The log-density of each of ``subsets``, as ``(subsets, rows)``."""
        explained = _times(self._projections.flatten(1, 2), white).square()
        explained = explained.reshape(*self._projections.shape[:3], white.shape[-1]).sum(2)
        distances = _times(self.subsets, self.layout.sum(white.square())) - explained
        return log_total(self._student(self._offsets, distances, _times(self.subsets, self._sizes)))

    def given(self, white: Tensor, kept: Tensor) -> Given:
        """For ``kept (streams, rows)``, which holds 1 and 0."""
        count, _, rank = self._directions.shape
        features = self.layout.spread(kept)
        precision = _times(self._outer.transpose(1, 2), features).reshape(count, rank, rank, kept.shape[-1])
        covariance, log_determinant = _inverse_of_one_plus(precision)
        shown = white * features
        pulls = _times(self._directions.transpose(1, 2), shown)
        factors = (covariance * pulls[:, None]).sum(2)
        distances = shown.square().sum(1) - (factors * pulls).sum(1)
        offsets = self.log_weights + _times(self._log_jacobians[..., 0], kept) - log_determinant / 2
        dimensions = features.sum(0)
        return Given(self._student(offsets, distances, dimensions), factors, covariance, distances, offsets, dimensions)

    def with_each_flipped(self, white: Tensor, kept: Tensor, given: Given) -> Tensor:
        """The log-density once one stream is dropped if it was kept, or else taken in, as ``(streams, rows)``.

        It is exact for streams of one feature. In a larger one, it takes the features' leverages as independent.
        """
        signs = 1 - 2 * kept
        leverages = _times(self._outer, given.covariance.flatten(1, 2))
        variances = (1 + self.layout.spread(signs) * leverages).clamp_min(1e-6)
        misfits = (white - _times(self._directions, given.factors)).square() / variances
        distances = given.distances[:, None] + signs * self.layout.sum(misfits)
        offsets = given.offsets[:, None] + signs * self._log_jacobians - self.layout.sum(variances.log()) / 2
        return log_total(self._student(offsets, distances, given.dimensions + signs * self._sizes))

    def expected(self, values: Tensor, kept: Tensor) -> Tensor:
        """The mean of the dropped streams given the kept ones, in the units of ``values (D, rows)``."""
        given = self.given(self.whiten(self.standard(values)), kept)
        shares = (given.scores - self.log_favours).softmax(0)[:, None]
        terms = torch.cat([self.means, self.loadings], -1).transpose(0, 1).flatten(1)
        weighted = torch.cat([shares, shares * given.factors], 1).flatten(0, 1)
        return self.centre + self.scale * _times(terms, weighted)

    def values_in_a_row(self) -> int:
        """About how many the largest temporary holds."""
        count, size, rank = self.loadings.shape
        return count * max(size, rank * (len(self.subsets) if self.lists_subsets else rank))

    def _wild(self, distances: Tensor) -> Tensor:
        """A t of two degrees and twice the scale."""
        return self._wild_offsets - (1 + self._sizes / 2) * (distances / 8).log1p()

    def _student(self, offsets: Tensor, distances: Tensor, dimensions: Tensor) -> Tensor:
        tails = torch.addcmul(distances / _TAPER, (distances.clamp_min(0) + DEGREES).log(), (DEGREES + dimensions) / 2)
        return offsets + self._constants[dimensions.long()] - tails

    def _blocks(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([count * size**2 for count, size in self.layout.blocks], 1)
        return [
            part.reshape(flat.shape[0], count, size, size)
            for part, (count, size) in zip(parts, self.layout.blocks, strict=True)
        ]

    def derived(self) -> dict[str, Tensor]:
        """Whatever depends on the parameters alone."""
        self.layout = Layout([size * len(self.centre) // sum(self._streams) for size in self._streams])
        if not self.is_fitted:
            return {}
        matrices = []
        directions = []
        log_jacobians = []
        loadings = self.layout.split(self.loadings.cpu().double())
        for noise, loading in zip(self._blocks(self.noise.cpu().double()), loadings, strict=True):
            spreads, axes = torch.linalg.eigh(noise)
            spreads = spreads.maximum(1e-7 * spreads[..., -1:])
            matrix = (axes * spreads.rsqrt()[..., None, :]).mT
            # Turned so, a stream's features are uncorrelated even before the factors are known.
            matrix = torch.linalg.eigh(matrix @ loading @ loading.mT @ matrix.mT).eigenvectors.mT @ matrix
            matrices.append(matrix.flatten(1))
            directions.append(matrix @ loading)
            log_jacobians.append(-spreads.log().sum(-1, keepdim=True) / 2)
        white = self.layout.join(directions)
        halves = torch.arange(white.shape[1] + 1, dtype=torch.float64) / 2
        constants = (DEGREES / 2 + halves).lgamma() - math.lgamma(DEGREES / 2) - halves * math.log(math.pi)
        sizes = torch.tensor(self.layout.streams)[:, None]
        tables = {
            "_whitening": torch.cat(matrices, 1),
            "_log_jacobians": torch.cat(log_jacobians, 1),
            "_directions": white,
            "_outer": (white[..., None] * white[..., None, :]).flatten(2),
            "_sizes": sizes,
            "_wild_offsets": (1 + sizes / 2).lgamma() - sizes / 2 * math.log(8 * math.pi),
            "_constants": constants + DEGREES / 2 * math.log(DEGREES) + 2 * halves / _TAPER,
        }
        return tables | (self._listed(white, tables["_log_jacobians"]) if self.lists_subsets else {})

    def _listed(self, directions: Tensor, log_jacobians: Tensor) -> dict[str, Tensor]:
        count = len(self.layout.streams)
        subsets = (torch.arange(2**count)[:, None] >> torch.arange(count) & 1).double()
        shown = directions[:, None] * self.layout.spread(subsets[..., None])
        roots = torch.linalg.cholesky(torch.eye(directions.shape[-1]) + shown.mT @ shown)
        log_determinants = roots.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return {
            "subsets": subsets,
            "_projections": torch.linalg.solve_triangular(roots, shown.mT, upper=False).contiguous(),
            "_offsets": self.log_weights.cpu()[..., None] + subsets @ log_jacobians - log_determinants,
        }


def log_total(terms: Tensor) -> Tensor:
    """``logsumexp`` over the first axis, of finite terms. A CPU is slow to find that an exponential underflows."""
    highest = terms.detach().amax(0)
    return highest + (terms - highest).clamp_min(-60).exp().sum(0).log()


def _times(matrix: Tensor, values: Tensor) -> Tensor:
    return project(matrix.to(values.dtype), values)


def _inverse_of_one_plus(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and log-determinant of the identity plus each of ``(components, rank, rank, rows)``.

    It sweeps one pivot at a time (Goodnight 1979), since ONNX has no inverse and a solver is slow on so small a matrix.
    """
    rank = int(matrices.shape[1])
    identity = torch.eye(rank, dtype=matrices.dtype, device=matrices.device)[..., None]
    others = 1 - identity
    matrices = matrices + identity
    pivots = []
    blocks = others[:, None] * others[:, :, None]
    for place, (unit, rest, block) in enumerate(
        zip((-identity).unbind(), others.unbind(), blocks.unbind(), strict=True)
    ):
        row = matrices.narrow(1, place, 1)
        pivots.append(row.narrow(2, place, 1).clamp_min(1))
        row = torch.addcmul(unit, row, rest)
        matrices = matrices.mul_(block).addcmul_(row, (row / pivots[-1]).transpose(1, 2), value=-1)
    return -matrices, torch.cat(pivots, 1).log().sum((1, 2))
