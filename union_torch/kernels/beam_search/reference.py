"""The beam search in plain torch. It visits every arc, and masks the dead states."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.kernels.beam_search import Arcs


def advance(
    emissions: Tensor, lengths: Tensor, arcs: Arcs, beam: float, scores: Tensor, gains: Tensor, origins: Tensor
) -> None:
    states, emitting = torch.arange(scores.shape[1], device=scores.device).expand_as(scores), arcs.columns >= 0
    for frame in range(emissions.shape[1]):
        onward = _follow(arcs, slice(None, arcs.direct), scores, states)
        through = _follow(arcs, slice(arcs.direct, None), *onward)
        arrived = onward[0].maximum(through[0])
        came_from = torch.minimum(*(way[1].masked_fill(way[0] < arrived, len(emitting)) for way in (onward, through)))
        reached = arrived[:, :-1] + emissions[:, frame, arcs.columns.clamp_min(0)]
        reached = reached.where(emitting & (reached > -torch.inf), -torch.inf)
        best, going = reached.amax(1), frame < lengths
        reached = (reached - best[:, None]).where(reached - best[:, None] >= -beam, -torch.inf)
        scores.copy_(pad(reached, (0, 1), value=-torch.inf).where(going[:, None], scores))
        gains += best.where(going, 0)
        origins[:, frame] = came_from[:, :-1]


def _follow(arcs: Arcs, some: slice, scores: Tensor, origins: Tensor) -> tuple[Tensor, Tensor]:
    """The best score with which some arcs reach each state, and the origin of that score."""
    sources, targets = arcs.sources[some].long(), arcs.targets[some].long().expand(len(scores), -1)
    offers, start = scores[:, sources] + arcs.log_weights[some], scores.shape[1] - 1
    best = torch.full_like(scores, -torch.inf).scatter_reduce(1, targets, offers, "amax")
    winners = origins[:, sources].masked_fill(offers < best.gather(1, targets), start)
    return best, torch.full_like(origins, start).scatter_reduce(1, targets, winners, "amin")


def trace(origins: Tensor, lengths: Tensor, last: Tensor, paths: Tensor) -> None:
    for frame in reversed(range(origins.shape[1])):
        going = (frame < lengths) & (last >= 0)
        paths[:, frame] = last.where(going, -1)
        last.copy_(origins[:, frame].gather(1, last.where(going, 0)[:, None])[:, 0].where(going, last))
