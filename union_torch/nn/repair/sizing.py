"""Choosing a mixture's size on held-out data, and then adding components for what is rare."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from union_torch.nn.fitting.clusters import spread_of
from union_torch.nn.repair.estimation import Sample, Students, pooled_scatter, with_factors
from union_torch.nn.repair.factors import FactorMixture
from union_torch.nn.repair.subsets import by_chunks

_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_RANKS = (1, 2, 3, 5, 8, 11, 16, 23, 32)
_ROWS_PER_COMPONENT = 50
_SIZING_ROWS = 20_000
_TRIED_ROWS = 2000
_MOST_ADDED = 4


class MixtureFit:
    """It gives a mixture the size that suits the held-out pieces best, among those that are fast enough.

    Args:
        mixture: What is fitted.
        pieces: ``(pieces, frames, features)``, in which NaN is missing.
        held: Which pieces only judge the size.
        most: The most components.
        rng: For the clustering.

    Attributes:
        error_left: The error of filling held-out streams from the others, over that of filling in their centre.
    """

    def __init__(self, mixture: FactorMixture, pieces: Tensor, held: Tensor, most: int, rng: np.random.Generator):
        self._mixture = mixture
        self._most = most
        self._rng = rng
        self._is_timed = pieces.shape[1] > 1
        self._real = pieces.isfinite().any(-1)
        self._values = pieces[self._real].T
        spread = spread_of(self._values.T.double().numpy())
        mixture.assign(centre=torch.from_numpy(spread.centre)[:, None], scale=torch.from_numpy(spread.width)[:, None])
        self._floor = (torch.from_numpy(spread.grain / spread.width**2) / 10).diag()
        if self._is_timed:
            self._floor += _wander(mixture.standard(pieces.mT).mT.double())
        held = held[:, None].expand_as(self._real)[self._real]
        self._choose_size(_thinned(self._values[:, ~held], _SIZING_ROWS), _thinned(self._values[:, held], _TRIED_ROWS))

    def take_all(self) -> None:
        """Go on with EM, now on the held-out pieces too."""
        self._sample = Sample(self._mixture.standard(self._values).T, self._floor)
        self._assign(self._sample.improve(self._students, 8))
        self._pooled = pooled_scatter(self._students.counts, self._students.scatters)
        self._overall = self._sample.start(torch.zeros(len(self._sample.rows))).scatters[0]

    @contextmanager
    def without_islands(self) -> Iterator[None]:
        """Hide the small components that lie far from all the others, so that their rows are seen to be rare.

        Such a component knows too few rows to foresee new ones of its kind, so it comes back broader.
        """
        students = self._students
        joint = students.weigh(self._sample.rows)[0]
        best, members = torch.cat([joint, joint[:1] - math.inf]).topk(2, 0)
        apart = members[0].bincount((best[0] - best[1] > 8 + 2 * len(self._overall)).double(), len(joint))
        islands = (apart > students.counts / 2) & (students.counts < joint.shape[1] / 60)
        self._assign(students._replace(favours=torch.where(islands, 1e-30, students.favours)))
        yield
        widening = islands * (len(self._overall) / students.counts).clamp_max(1)
        self._assign(students._replace(scatters=students.scatters + widening[:, None, None] * self._overall))

    def unlikely(self) -> Tensor:
        """Which pieces hold the twentieth of the rows that the mixture expects least."""
        scores = self._scores(self._mixture.centre + self._mixture.scale * self._sample.rows.T)
        lowest = torch.zeros_like(self._real)
        lowest[self._real] = scores <= scores.quantile(0.05)
        return lowest.any(1)

    def add_events(self, changes: Tensor) -> None:
        """Make room for the rows that would be changed by far, as ``changes (pieces, frames, D)`` has it.

        No two falls are alike, and each looks like a fault. So such rows are grouped by which streams would change, and
        a group's component reaches as far again. It is favoured, so that it outweighs the chance of a fault.
        """
        rows = self._sample.rows
        scaled = torch.zeros_like(rows)
        every = 1 + self._is_timed
        scaled[:, ::every] = changes[self._real] / self._mixture.scale[::every, 0]
        deviations = (scaled / rows.std(0).clamp_min(1)).amax(1)
        self._favour(deviations > 1)
        far = deviations > 2
        fewest = max(3, len(rows) // 1000)  # Fewer are glitches, which should not let in all that are like them.
        count = min(self._room(), 1 + int(far.sum()) // 20)
        if count < 1 or far.sum() < fewest:
            return
        squares = scaled[far].square()
        shares = self._mixture.layout.sum(squares.T).T / squares.sum(1, keepdim=True)
        members = Sample(shares, torch.eye(shares.shape[1]) / 10).clustered(count, self._rng)
        overall = self._overall
        found = Sample(rows[far], self._floor).start(members, overall)
        reaches = torch.stack([squares[members == group].mean(0) for group in members.unique()])
        favours = (len(rows) / 4 / found.counts).clamp(1, 200)
        # A few rows show chance correlations, on which the factors would be spent.
        variances = found.scatters.diagonal(dim1=1, dim2=2)
        scatters = overall + (reaches + (variances - 2 * overall.diag()).relu()).diag_embed()
        events = found._replace(scatters=scatters, favours=favours)
        self._assign(self._students.joined(events.only(found.counts >= fewest)))

    def add_classes(self, find_changed: Callable[[Tensor], Tensor], suspects: Tensor) -> None:
        """Add components for the rows that would still be changed, and keep those that let most of their rows pass.

        ``find_changed`` takes which pieces to look at, and gives their frames that the layer changes as it now is.
        """
        frames = find_changed(suspects)
        changed = frames[self._real]
        room = self._room()
        count = min(2 * _MOST_ADDED, int(changed.sum()))
        if min(room, count) < 1:
            return
        sample = Sample(self._sample.rows[changed], self._floor)
        classes = sample.improve(sample.start(sample.clustered(count, self._rng), self._pooled), 5, self._pooled)
        before = self._students
        self._assign(before.joined(classes))
        members = classes.weigh(sample.rows)[0].argmax(0)
        votes = members.bincount(torch.where(find_changed(frames.any(1))[frames], -1.0, 1.0), len(classes.counts))
        best = votes.argsort(descending=True, stable=True)[:room]
        self._assign(before.joined(classes.only(best[votes[best] > 0])))

    def _favour(self, changed: Tensor) -> None:
        """Favour each small component by the share of its own rows that would be changed."""
        students = self._students
        members = students.weigh(self._sample.rows)[0].argmax(0)
        shares = members.bincount(changed.double(), len(students.counts)) / students.counts
        favours = (20 * shares).clamp_max(4).exp().minimum(len(members) / 10 / students.counts)
        self._assign(students._replace(favours=favours.clamp_min(1)))

    def _choose_size(self, values: Tensor, tried: Tensor) -> None:
        mixture = self._mixture
        sample = Sample(mixture.standard(values).T, self._floor)
        streams = len(mixture.layout.streams)
        kept = torch.rand(streams, tried.shape[1]).argsort(0) >= max(1, streams // 4)
        best = -math.inf
        failures = 0
        for count in _COUNTS:
            ranks = sorted({min(rank, len(values) - 1) for rank in _RANKS if self._work(count, rank) <= 1})
            if count > 1 and (not ranks or count > min(self._most, values.shape[1] / _ROWS_PER_COMPONENT)):
                break
            students = sample.improve(sample.start(sample.clustered(count, self._rng)), 12)
            failures += 1
            for parameters in with_factors(students, mixture.layout, ranks or [1]):
                mixture.assign(**parameters)
                scores = self._scores(tried)
                error = float(self._errors(tried, kept)[0].mean())
                # In nats for a feature. The likelihood says how well faults are found, and the error how well filled.
                score = float(scores.clamp_min(scores.quantile(0.01)).mean()) / len(values) - 2 * math.log(error)
                score -= 0.008 * math.log2(count) + 0.003 * math.log2(mixture.rank)
                if score > best:
                    best = score
                    failures = 0
                    chosen = students, parameters
            if failures == 2:
                break
        students, parameters = chosen
        mixture.assign(**parameters)
        ours, plain = self._errors(tried, kept)
        self.error_left = float(ours[:: 1 + self._is_timed].sum() / plain[:: 1 + self._is_timed].sum())
        # A new person or day falls between the components. What the others foretell closely stays as sharp as it is.
        self._blur = (0.25 * ours.clamp_max(1).square() * (not self._is_timed)).diag()
        self._assign(students)

    def _scores(self, values: Tensor) -> Tensor:
        mixture = self._mixture

        def scores(values: Tensor) -> Tensor:
            kept = mixture.layout.all(values.isfinite()).to(values.dtype)
            return mixture.given(mixture.whiten(mixture.standard(values).nan_to_num(0)), kept).scores.logsumexp(0)

        return by_chunks(scores, mixture.values_in_a_row(), values)

    def _errors(self, values: Tensor, kept: Tensor) -> Tensor:
        """Each feature's mean error when it is not kept, in scales: if filled from the others, and by its centre."""
        mixture = self._mixture
        whole = mixture.layout.all(values.isfinite())
        # A row with gaps in the streams that it keeps is filled worse than in use, so it counts only if all have them.
        weights = torch.where((kept & ~whole).any(0), 1e-3, 1.0)
        kept = kept & whole
        known = torch.where(values.isfinite(), values, mixture.centre)
        fills = by_chunks(mixture.expected, mixture.values_in_a_row(), known, kept.to(values.dtype))
        errors = (torch.stack([known - fills, known - mixture.centre]) / mixture.scale).abs().clamp_max(5)
        counted = weights * (~mixture.layout.spread(kept) & values.isfinite())
        return (errors * counted).sum(-1) / counted.sum(-1).clamp_min(1e-3) + 1e-6

    def _assign(self, students: Students) -> None:
        self._students = students
        blurred = students._replace(scatters=students.scatters + self._blur)
        self._mixture.assign(**next(with_factors(blurred, self._mixture.layout, [self._mixture.rank])))

    def _room(self) -> int:
        """How many components may be added. Together they may take half as long again as the limit."""
        count = len(self._students.counts)
        work = self._work(1, self._mixture.rank)
        return min(_MOST_ADDED, self._most - count, max(int(1.5 / work) - count, 2 if work < 0.3 else 1))

    def _work(self, count: int, rank: int) -> float:
        """About how long a row would take on one core, over what it may."""
        size = len(self._values)
        rank = min(rank, size - 1)
        microseconds = rank**3 / 2500 + size * rank**2 / 12000 + size / 100
        if self._mixture.lists_subsets:
            microseconds += 2 ** len(self._mixture.layout.streams) * (rank * size / 25000 + rank / 1000 + 0.005)
        else:
            microseconds *= 8
        return count * microseconds / max(min((70 if self._is_timed else 150) + size / 2, 220), 0.7 * size)


def _wander(pieces: Tensor) -> Tensor:
    """A covariance for the baselines of ``(pieces, frames, features)``, of which a recording shows only a few.

    The components would learn those by heart. It has a part for how the baselines moved together, and one for how each
    moved alone, so that channels which are sums of others stay so.
    """
    centre = pieces.nanmean((0, 1))
    levels = (pieces.nanmean(1) - centre).nan_to_num(0)
    rows = (pieces[pieces.isfinite().any(-1)] - centre).nan_to_num(0)
    precision = torch.linalg.inv(rows.T @ rows / len(rows) + 1e-5 * torch.eye(len(centre)))
    alone = (levels @ precision / precision.diag()).square().mean(0)
    return 0.7 * levels.T @ levels / len(levels) + 3 * alone.diag()


def _thinned(values: Tensor, most: int) -> Tensor:
    return values[:, :: math.ceil(values.shape[1] / most)]
