"""Every operator as a function of random inputs, with the work that it must do and its rival in plain torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from union_torch import functional as F
from union_torch import nn
from union_torch.decoding import BeamSearch, CompiledGrammar, Grammar, Lexicon, word_loop
from union_torch.doctor import rivals
from union_torch.functional.reliability import corrupt_shares
from union_torch.graph import Graph
from union_torch.kernels.max_union.reference import log_max_density

_EXP = 10  # The operations that an exponential or a logarithm counts as. A multiply-add is one.


@dataclass(frozen=True)
class Case:
    """An operator.

    Attributes:
        function: Of a back end and the inputs.
        shapes: Those of the inputs.
        batched: Which of them have the batch and the frames first.
        work: The least operations that the forward pass needs for a frame.
        differentiable: Whether the inputs have gradients.
        rival: Makes a function of the inputs that gives the same.
        chained: Whether each frame needs the one before.
    """

    function: Callable[..., Tensor]
    shapes: Sequence[tuple[int, ...]]
    batched: Sequence[int]
    work: int
    differentiable: bool = True
    rival: Callable[[], Callable[..., Tensor]] | None = None
    chained: bool = False

    def inputs(self, device: torch.device) -> list[Tensor]:
        torch.manual_seed(0)
        return [torch.randn(shape, device=device) for shape in self.shapes]


def cases(
    batch: int, frames: int, classes: int, gaussians: int, streams: list[int], words: int = 8, *, ragged: bool = True
) -> dict[str, Case]:
    """Every operator, at about these sizes. If ``ragged``, the sequences have lengths, which are on the CPU."""
    lengths = frames - torch.arange(batch) % 4 if ragged else None
    rows = batch, frames
    return (
        _of_scores(rows, classes, len(streams))
        | _of_gaussians(rows, classes, gaussians, streams)
        | _of_graphs(rows, classes, words, lengths)
        | _of_spectra(rows, classes * gaussians, sum(streams))
    )


def _of_scores(rows: tuple[int, int], classes: int, streams: int) -> dict[str, Case]:
    top, shapes = streams // 2, [(*rows, classes, streams)]

    return {
        "log_union": Case(
            lambda backend, scores: F.log_union(scores, top, backend=backend),
            shapes,
            [0],
            classes * (streams * (_EXP + top) + _EXP * (top + 1)),
            rival=lambda: rivals.of_scores(rivals.Sorted(streams, top)),
        ),
        "marginal_union": Case(
            lambda backend, scores: nn.MarginalUnion(backend=backend)(scores),
            shapes,
            [0],
            classes * (streams * (2 * _EXP + streams + 1) + _EXP),
            rival=lambda: rivals.of_scores(rivals.Marginal(streams), class_average=True),
        ),
    }


def _of_gaussians(rows: tuple[int, int], classes: int, gaussians: int, streams: list[int]) -> dict[str, Case]:
    count, size = len(streams), sum(streams)
    shapes = [(*rows, size), *[(classes, gaussians, size)] * 2, (classes, gaussians), (*rows, count)]
    scoring, marginal = 2 * size + _EXP, count * (_EXP + count + 1)

    def of_model(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Gives the random inputs the ranges that a model and a background have."""

        def call(features: Tensor, means: Tensor, spreads: Tensor, weights: Tensor, *offsets: Tensor) -> Tensor:
            return function(features, means, spreads / 2, weights.log_softmax(1), *(one - 5 for one in offsets))

        return call

    def ours(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def call(
            backend: str, features: Tensor, means: Tensor, spreads: Tensor, weights: Tensor, *rest: Tensor
        ) -> Tensor:
            return function(nn.Mixtures(means, spreads, weights[..., None], streams, backend).evidence(features), *rest)

        return lambda backend, *inputs: of_model(partial(call, backend))(*inputs)

    def corruption(evidence: nn.Evidence, offsets: Tensor) -> Tensor:
        shares = evidence.corruption(offsets, None)
        if shares is None:
            return corrupt_shares(evidence.per_stream(coarse=True) - offsets[..., None, :], None)
        return shares

    return {
        "gmm_union": Case(
            ours(lambda evidence, offsets: evidence.union(count // 2, offsets)),
            shapes,
            [0, 4],
            classes * gaussians * (scoring + count * (_EXP + count // 2)),
            rival=lambda: of_model(rivals.of_gaussians(rivals.Sorted(count, count // 2), count)),
        ),
        "gmm_union, order 0": Case(
            ours(lambda evidence: evidence.union(0)),
            shapes[:4],
            [0],
            classes * gaussians * scoring,
            rival=lambda: of_model(rivals.compiled(rivals.full_band)),
        ),
        "gmm_marginal": Case(
            ours(lambda evidence, offsets: nn.MarginalUnion()(evidence, background=offsets)),
            shapes,
            [0, 4],
            classes * gaussians * (scoring + marginal),
            rival=lambda: of_model(rivals.of_gaussians(rivals.Marginal(count), count)),
        ),
        "gmm_corruption": Case(
            ours(corruption),
            shapes,
            [0, 4],
            classes * (scoring + count * (_EXP + 3)),
            differentiable=False,
            rival=lambda: of_model(rivals.compiled(partial(rivals.corruption, count))),
        ),
    }


def _of_graphs(rows: tuple[int, int], classes: int, words: int, lengths: Tensor | None) -> dict[str, Case]:
    names = [f"w{number}" for number in range(words)]
    lexicon = Lexicon(names, max(2, classes // words))
    loop = word_loop(lexicon)
    arcs, shapes = len(loop.sources), [(*rows, lexicon.num_columns), tuple(loop.log_weights.shape)]
    loop_on = cache(loop.to)

    def weighted(weights: Tensor) -> Graph:
        return replace(loop_on(weights.device), log_weights=weights)

    def forward(backend: str, emissions: Tensor, weights: Tensor) -> Tensor:
        return F.hmm_forward(emissions, weighted(weights), lengths, backend=backend)

    def viterbi(backend: str, emissions: Tensor, weights: Tensor) -> Tensor:
        return F.viterbi(emissions, weighted(weights), lengths, backend=backend).scores

    def rival(best: bool) -> Callable[..., Tensor]:
        trellis = rivals.trellis(best)
        return lambda emissions, weights: trellis(emissions, weighted(weights))

    @cache
    def search_on(device: torch.device, backend: str) -> BeamSearch:
        return BeamSearch(CompiledGrammar(Grammar.loop(names), lexicon).graph.to(device), 9.0, backend=backend)

    def beam_search(backend: str, emissions: Tensor) -> Tensor:
        return torch.column_stack(search_on(emissions.device, backend)(3 * emissions, lengths))

    summing = arcs * (_EXP + 2) + loop.num_states * _EXP
    return {
        "hmm_forward": Case(forward, shapes, [0], summing, rival=partial(rival, False), chained=True),
        "viterbi": Case(viterbi, shapes, [0], 2 * arcs, rival=partial(rival, True), chained=True),
        "beam search": Case(beam_search, shapes[:1], [0], loop.num_states, differentiable=False, chained=True),
    }


def _of_spectra(rows: tuple[int, int], components: int, channels: int) -> dict[str, Case]:
    spectra, prior = (*rows, channels), (components, channels)

    def in_range(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor) -> tuple[Tensor, ...]:
        return 3 * values, covered.sigmoid(), 3 * means, slopes.sigmoid() + 0.3

    def plain_max_union(*inputs: Tensor) -> Tensor:
        values, covered, means, slopes = in_range(*inputs)
        by_channel = (part.movedim(-1, 0)[..., None] for part in (values, covered))
        model = (part.T.contiguous()[:, None, None] for part in (means, slopes))
        return log_max_density(*by_channel, *model).sum(0)

    return {
        "max_union": Case(
            lambda backend, *inputs: F.max_union(*in_range(*inputs), backend=backend),
            [spectra, spectra, prior, prior],
            [0, 1],
            components * channels * (_EXP + 4),
            differentiable=False,
            rival=lambda: rivals.compiled(plain_max_union),
        ),
    }
