"""The best forms of the operators that we can write in plain torch, compiled whole.

The unions use the kernels' own recursions, on a tensor for each stream. Their backward passes are written out too,
since the one that autograd derives is several times slower. They take only finite scores, streams of one size and no
masks, which spares them work that the kernels do.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any, Protocol

import torch
from torch import Tensor

from union_torch.functional.hmm import state_emissions
from union_torch.graph import Graph
from union_torch.kernels.gmm_corruption import REACH
from union_torch.kernels.marginal_union import quadrature
from union_torch.kernels.sorting import comparators

# Left to itself, the compiler fuses at most 64 operations, and stores what lies between.
_OPTIONS: dict[str, Any] = {"max_fusion_size": 4096}
_UNROLLED_FRAMES = 4


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    torch._dynamo.config.recompile_limit = 64  # noqa: SLF001 Several rivals, sizes and modes share a function's code.
    return torch.compile(function, fullgraph=True, dynamic=False, options=_OPTIONS)


class Recursion(Protocol):
    """Each result is ``exp(top) * factor``. The backward pass goes from the factors' gradients to the scores'."""

    def forward(self, scores: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor], Any]: ...

    def backward(self, adjoints: list[Tensor], tape: Any) -> list[Tensor]: ...


class Sorted:
    """The unions of the orders up to ``max_order``."""

    def __init__(self, streams: int, max_order: int) -> None:
        self.max_order = max_order
        self.network = comparators(streams, max_order)

    def forward(self, scores: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor], Any]:
        scores = list(scores)
        swaps = []
        for low, high in self.network:
            a, b = scores[low], scores[high]
            swaps.append(a < b)
            scores[low], scores[high] = torch.where(a < b, a, b), torch.where(a < b, b, a)
        tops = list(accumulate(reversed(scores)))[::-1][: self.max_order + 1]
        factors = [torch.ones_like(tops[0])] * len(tops)
        chain: list[Tensor] = []
        steps = [(factors[:1], chain)]
        for n in range(1, len(scores)):
            step = (scores[len(chain)] - scores[n]).exp()
            ratios = [*(ratio * step for ratio in chain), step][: self.max_order]
            if n < self.max_order:
                chain = ratios
            steps.append((factors[: len(ratios) + 1], ratios))
            for j in reversed(range(len(ratios))):
                factors[j + 1] = factors[j + 1] + ratios[j] * factors[j]
        return tops, factors, (swaps, steps)

    def backward(self, adjoints: list[Tensor], tape: Any) -> list[Tensor]:
        swaps, steps = tape
        gradients: list[Any] = []
        for factors, ratios in reversed(steps):
            gradients.insert(0, sum(factor * adjoint for factor, adjoint in zip(factors, adjoints, strict=False)))
            for j, ratio in enumerate(ratios):
                adjoints[j] = adjoints[j] + ratio * adjoints[j + 1]
            if len(factors) < len(adjoints):
                adjoints[len(ratios)] = adjoints[len(ratios)] + adjoints[len(factors)]
        for (low, high), in_order in zip(reversed(self.network), reversed(swaps), strict=True):
            a, b = gradients[low], gradients[high]
            gradients[low], gradients[high] = torch.where(in_order, a, b), torch.where(in_order, b, a)
        return gradients


class Marginal:
    """The sum over all the orders."""

    def __init__(self, streams: int) -> None:
        self.priors = [1 / (streams * math.comb(streams, size)) for size in range(1, streams + 1)]
        rule = quadrature(streams)
        self.nodes = [(rule[i], rule[i + 1], rule[i + 2] * (streams + 1) / streams) for i in range(0, len(rule), 3)]

    def forward(self, scores: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor], Any]:
        shift = reduce(torch.maximum, scores).clamp_max(0)
        top, scale = shift, shift.exp()
        sums: list[Any] = [1.0]  # Over the subsets of each size. All but the first count from the shift.
        chances = []
        for score in scores:
            above = score.clamp_min(0)
            top = top + above
            smaller = (-(score - shift).abs()).exp()
            dropped = torch.where(score > 0, smaller, 1)
            shifted = torch.where(score > 0, 1, smaller)
            kept = shifted * scale
            grown = [sums[0] * shifted, *(one * kept for one in sums[1:])]
            stayed = [one * dropped for one in sums]
            sums = [stayed[0], *(a + b for a, b in zip(stayed[1:], grown, strict=False)), grown[-1]]
            chances.append((dropped, kept, shifted))
        total: Any = sum(prior * one for prior, one in zip(self.priors, sums[1:], strict=True))
        return [top], [total], chances

    def backward(self, adjoints: list[Tensor], tape: Any) -> list[Tensor]:
        slopes: list[Any] = [0.0] * len(tape)
        for keeping, dropping, weight in self.nodes:
            terms = [keeping * kept + dropping * dropped for dropped, kept, _ in tape]
            product = weight * reduce(torch.mul, terms)
            slopes = [slope + product / term for slope, term in zip(slopes, terms, strict=True)]
        return [adjoints[0] * slope * shifted for slope, (_, _, shifted) in zip(slopes, tape, strict=True)]


class _BothWays(torch.autograd.Function):
    """A forward function, and a backward one that takes the gradient, the result and the inputs."""

    @staticmethod
    def forward(ctx: Any, forward: Callable[..., Tensor], backward: Callable[..., Any], *inputs: Tensor) -> Tensor:
        result = forward(*(tensor.detach() for tensor in inputs))
        ctx.backward_function = backward
        ctx.save_for_backward(result, *inputs)
        return result

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = (tensor.detach() for tensor in ctx.saved_tensors)
        return None, None, *ctx.backward_function(grads[0].contiguous(), *saved)


def of_scores(recursion: Recursion, class_average: bool = False) -> Callable[[Tensor], Tensor]:
    """``(..., classes, streams) -> (..., classes, results)``, if asked with the class average as the background."""

    def ratios(scores: Tensor) -> Tensor:
        return scores - (scores.logsumexp(-1, keepdim=True) - math.log(scores.shape[-1])) if class_average else scores

    def forward(scores: Tensor) -> Tensor:
        tops, factors, _ = recursion.forward(ratios(scores).unbind())
        return torch.stack([top + factor.log() for top, factor in zip(tops, factors, strict=True)])

    @compiled
    def shares_of(grad: Tensor, log_ratios: Tensor) -> Tensor:
        _tops, factors, tape = recursion.forward(log_ratios.unbind())
        return torch.stack(recursion.backward([one / factor for one, factor in zip(grad, factors, strict=True)], tape))

    # Compiled as one with the sums over the classes, the recursion would be run again for each stream.
    before = compiled(ratios)
    after = compiled(lambda shares, scores: shares - scores.softmax(-1) * shares.sum(-1, keepdim=True))

    def backward(grad: Tensor, _: Tensor, scores: Tensor) -> tuple[Tensor]:
        return (after(shares_of(grad, before(scores)), scores) if class_average else shares_of(grad, scores),)

    both_ways = partial(_BothWays.apply, compiled(forward), backward)
    # A copy outside the compiler puts the streams first, or it would read them in place and not use a CPU's vectors.
    return lambda scores: both_ways(_streams_first(scores)).movedim(0, -1)


def _streams_first(scores: Tensor) -> Tensor:
    return (
        scores.flatten(0, -2).T.contiguous().unflatten(1, scores.shape[:-1]) if scores.is_cpu else scores.movedim(-1, 0)
    )


def of_gaussians(recursion: Recursion, streams: int) -> Callable[..., Tensor]:
    """Takes the features, the means, the log-variances, the log-weights and the offsets, as ``gmm_union`` does."""

    def forward(features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, offsets: Tensor) -> Tensor:
        tops, factors, _ = recursion.forward(_scores(streams, features, means, log_variances, offsets).unbind())
        return torch.stack(
            [_mix(top + log_weights[..., None], factor) for top, factor in zip(tops, factors, strict=True)]
        )

    def backward(grad: Tensor, union: Tensor, features: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        means, log_variances, log_weights, offsets = rest
        score = partial(_scores_by_product, streams)
        scores, pull_back, *_ = torch.func.vjp(score, features, means, log_variances, offsets)
        tops, factors, tape = recursion.forward(scores.unbind())
        adjoints = [
            grad[m, :, None] * (top + log_weights[..., None] - union[m, :, None]).exp() for m, top in enumerate(tops)
        ]
        whole: Any = sum(adjoint * factor for adjoint, factor in zip(adjoints, factors, strict=True))
        *by_model, by_offset = pull_back(torch.stack(recursion.backward(adjoints, tape)))
        return *by_model, whole.sum(-1), by_offset

    both_ways = partial(_BothWays.apply, compiled(forward), compiled(backward))

    def union(features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, offsets: Tensor) -> Tensor:
        frames, frame_offsets = (part.flatten(0, -2).T.contiguous() for part in (features, offsets))
        result = both_ways(frames, means, log_variances, log_weights, frame_offsets)
        return result.permute(2, 1, 0).unflatten(0, features.shape[:-1])

    return union


def _mix(top: Tensor, factor: Tensor) -> Tensor:
    peak = top.amax(1)
    return peak + ((top - peak[:, None]).exp() * factor).sum(1).log()


def _scores(streams: int, frames: Tensor, means: Tensor, log_variances: Tensor, offsets: Tensor) -> Tensor:
    """From ``frames (D, frames)`` and ``offsets (streams, frames)`` to ``(streams, classes, gaussians, frames)``."""
    if frames.is_cpu:  # A GPU is better off if it never stores the scores, but a CPU's matrix product is worth that.
        return _scores_by_product(streams, frames, means, log_variances, offsets)
    means, log_variances = (part.movedim(-1, 0)[..., None] for part in (means, log_variances))
    squares = (frames[:, None, None] - means).square() * (-log_variances).exp()
    parts = (part.unflatten(0, (streams, -1)).sum(1) for part in (squares, log_variances + math.log(2 * math.pi)))
    return -0.5 * sum(parts) - offsets[:, None, None]


def _scores_by_product(streams: int, frames: Tensor, means: Tensor, log_variances: Tensor, offsets: Tensor) -> Tensor:
    """The same, with the square expanded."""
    values = frames.unflatten(0, (streams, -1))
    terms = torch.cat([values, values.square(), torch.ones_like(offsets[:, None]), offsets[:, None]], 1)
    by_stream = (part.flatten(0, 1).unflatten(1, (streams, -1)).transpose(0, 1) for part in (means, log_variances))
    weights, constants = quadratic_terms(*by_stream)
    weights = torch.cat([weights, constants[..., None], torch.full_like(constants[..., None], -1)], -1)
    return (weights @ terms).unflatten(1, means.shape[:2])


def quadratic_terms(means: Tensor, log_variances: Tensor) -> tuple[Tensor, Tensor]:
    """A Gaussian's log-density as a weight for each of (x, x squared) and a constant, so that a matmul scores it."""
    precisions = (-log_variances).exp()
    constants = -0.5 * (means.square() * precisions + log_variances + math.log(2 * math.pi)).sum(-1)
    return torch.cat([means * precisions, -0.5 * precisions], -1), constants


def full_band(features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor) -> Tensor:
    """Order 0: one matmul and one ``logsumexp``, with the frames along the inner dimension."""
    weights, constants = quadratic_terms(means.flatten(0, 1), log_variances.flatten(0, 1))
    frames = features.flatten(0, -2)
    scores = torch.addmm(
        (constants + log_weights.flatten())[:, None], weights, torch.cat([frames, frames.square()], 1).T
    )
    return scores.unflatten(0, log_weights.shape).logsumexp(1).T.unflatten(0, features.shape[:-1])


def corruption(streams: int, features: Tensor, means: Tensor, log_variances: Tensor, *rest: Tensor) -> Tensor:
    """The chance that each stream is corrupt, under one Gaussian for each class. Takes what ``of_gaussians`` does."""
    weights, offsets = rest[0].exp()[..., None], rest[1]
    centres = (weights * means).sum(1, keepdim=True)
    variances = (weights * (log_variances.exp() + (means - centres).square())).sum(1, keepdim=True)
    frames, frame_offsets = (part.flatten(0, -2).T.contiguous() for part in (features, offsets))
    corrupt = (
        -_scores(streams, frames, centres, variances.log(), frame_offsets)[:, :, 0].clamp(-REACH, REACH)
    ).sigmoid()
    return (corrupt * (-corrupt.log().sum(0)).softmax(0)).sum(1).T.reshape(offsets.shape)


def trellis(best: bool) -> Callable[[Tensor, Graph], Tensor]:
    """The forward score, or that of the ``best`` path, by a dense matrix. The sequences are all of one length.

    The compiler would take minutes over all the frames at once, so it is given a few at a time.
    """

    @compiled
    def steps(alpha: Tensor, frames: Tensor, log_transitions: Tensor) -> Tensor:
        transitions = log_transitions.exp()
        for emission in frames.unbind(1):
            if best:
                alpha = (alpha[:, :, None] + log_transitions).amax(1) + emission
            else:
                peak = alpha.detach().amax(1, keepdim=True)
                alpha = ((alpha - peak).exp() @ transitions).clamp_min(1e-30).log() + peak + emission
        return alpha

    @compiled
    def origin(alpha: Tensor, log_transitions: Tensor, state: Tensor) -> Tensor:
        return (alpha + log_transitions.T[state]).argmax(1)

    def along_best_path(emissions: Tensor, log_transitions: Tensor, graph: Graph) -> Tensor:
        """Only the path's own terms have a gradient, so autograd need see no others."""
        with torch.no_grad():
            alphas = [graph.log_initial + emissions[:, 0]]
            for frame in emissions[:, 1:].split(1, 1):
                alphas.append(steps(alphas[-1], frame.contiguous(), log_transitions.detach()))
            states = [(alphas.pop() + graph.log_final).argmax(1)]
            for alpha in reversed(alphas):
                states.append(origin(alpha, log_transitions.detach(), states[-1]))
        path = torch.stack(states[::-1], 1)
        moves = log_transitions[path[:, :-1], path[:, 1:]].sum(1)
        ends = graph.log_initial[path[:, 0]] + graph.log_final[path[:, -1]]
        return emissions.gather(2, path[..., None]).sum((1, 2)) + moves + ends

    def score(emissions: Tensor, graph: Graph) -> Tensor:
        emissions = state_emissions(emissions, graph)
        log_transitions = emissions.new_full((graph.num_states,) * 2, -math.inf)
        log_transitions = log_transitions.index_put((graph.sources, graph.targets), graph.log_weights)
        if best and torch.is_grad_enabled():
            return along_best_path(emissions, log_transitions, graph)
        alpha = graph.log_initial + emissions[:, 0]
        for frames in emissions[:, 1:].split(_UNROLLED_FRAMES, 1):
            alpha = steps(alpha, frames.contiguous(), log_transitions)
        return (alpha + graph.log_final).amax(1) if best else (alpha + graph.log_final).logsumexp(1)

    return score
