"""One recursion over frames, which gives the forward score with a sum and the Viterbi score with a maximum."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.kernels.logspace import finite_or_zero, logsumexp, safe_log


def hmm_forward(
    emissions: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    log_initial: Tensor,
    log_final: Tensor,
    emitting: Tensor | None = None,
) -> Tensor:
    targets = targets.expand(emissions.shape[0], -1)

    def total(arc_scores: Tensor) -> Tensor:
        shift = finite_or_zero(_peaks(arc_scores, targets, emissions.shape[2]))
        terms = (arc_scores - shift.gather(1, targets)).exp()
        return safe_log(torch.zeros_like(shift).scatter_add(1, targets, terms)) + shift

    alpha, shift = _recurse(emissions, lengths, sources, log_weights, log_initial, emitting, total)
    return logsumexp(alpha + log_final, 1) + shift


def viterbi(
    emissions: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    log_initial: Tensor,
    log_final: Tensor,
    emitting: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    batch, frames, states = emissions.shape
    targets, arcs = targets.expand(batch, -1), targets.shape[1]
    origins = pad(sources.expand(batch, -1), (0, 1))  # The extra arc stands for "none".
    previous = []

    def best(arc_scores: Tensor) -> Tensor:
        beaten = arc_scores < _peaks(arc_scores, targets, states).gather(1, targets)
        candidates = torch.where(beaten, arcs, torch.arange(arcs, device=targets.device))
        winners = targets.new_full((batch, states), arcs).scatter_reduce(1, targets, candidates, "amin")
        previous.append(origins.gather(1, winners))
        return pad(arc_scores, (0, 1), value=-torch.inf).gather(1, winners)

    alpha, shift = _recurse(emissions, lengths, sources, log_weights, log_initial, emitting, best)
    scores, state = (alpha + log_final).max(1, keepdim=True)
    scores = scores[:, 0] + shift
    path = [state]
    if emitting is not None:  # Each frame took two steps: into the hubs, and then into the other states.
        steps = zip(previous[::2], previous[1::2], strict=True)
        previous = [last.where(emitting[last], first.gather(1, last)) for first, last in steps]
    for frame in range(frames - 1, 0, -1):
        path.append(torch.where(frame < lengths[:, None], previous[frame - 1].gather(1, path[-1]), path[-1]))
    used = (torch.arange(frames, device=lengths.device) < lengths[:, None]) & scores.isfinite()[:, None]
    paths = torch.cat(path[::-1], 1)[:, :frames].masked_fill(~used, -1)
    return scores.masked_fill(scores.isneginf(), -torch.inf), paths  # The fill stops gradients where no path exists.


def _peaks(arc_scores: Tensor, targets: Tensor, states: int) -> Tensor:
    lowest = arc_scores.new_full((arc_scores.shape[0], states), -torch.inf)
    return lowest.scatter_reduce(1, targets, arc_scores.detach(), "amax")


def _recurse(
    emissions: Tensor,
    lengths: Tensor,
    sources: Tensor,
    log_weights: Tensor,
    log_initial: Tensor,
    emitting: Tensor | None,
    merge: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Return the scores of the states in each sequence's last frame, and the shift that was taken out of them."""
    alpha = emissions[:, :0].sum(1) - torch.inf  # No path yet, but tied to the emissions for autograd.
    shifts = [alpha.new_zeros(alpha.shape[0])]
    sources = sources.expand(alpha.shape[0], -1)
    for frame, emission in enumerate(emissions.unbind(1)):
        live = frame < lengths[:, None]
        arriving = merge(alpha.gather(1, sources) + log_weights) if frame else log_initial
        if emitting is not None:
            if frame:  # That filled the hubs. Now paths leave them too.
                arriving = merge(alpha.where(emitting, arriving).gather(1, sources) + log_weights)
            arriving, emission = arriving.where(emitting, -torch.inf), emission.where(emitting, 0)
        alpha = torch.where(live, arriving + emission.masked_fill(~live, 0), alpha)
        # Keeping the best state at zero preserves float32 precision over long sequences, and exposes any NaN.
        peak = alpha.detach().amax(1)
        shifts.append(peak.masked_fill(peak.isneginf(), 0))
        alpha = alpha - shifts[-1][:, None]
    return alpha, torch.stack(shifts).sum(0)
