"""Checking the kernels against the float64 reference, on the hardware at hand."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch import functional as F
from union_torch import nn
from union_torch.decoding import BeamSearch, CompiledGrammar, Grammar, Lexicon, word_loop
from union_torch.functional.spectra import wiener_filter

TOLERANCE = 1e-3


class Case(NamedTuple):
    """An operator, as a function of a back end and of random inputs.

    Attributes:
        tiles: The kind of tile that its Triton kernel has, if that can be tuned.
        differentiable: How many of the inputs, from the first, have a gradient.
        compiles: Whether ``torch.compile`` can do anything with its reference, which it cannot with a loop over frames.
    """

    function: Callable[..., Tensor]
    shapes: list[tuple[int, ...]]
    tiles: str | None = None
    differentiable: int = 0
    compiles: bool = True

    def inputs(self, device: torch.device) -> list[Tensor]:
        generator = torch.Generator().manual_seed(0)
        return [torch.randn(shape, generator=generator).to(device) for shape in self.shapes]


def cases(
    batch: int, frames: int, classes: int, gaussians: int, streams: list[int], vocabulary: int = 8
) -> dict[str, Case]:
    """Every operator, at about these sizes."""
    count, size, words = len(streams), sum(streams), [f"w{number}" for number in range(vocabulary)]
    lexicon = Lexicon(words, max(2, classes // len(words)))
    dense, loop = word_loop(lexicon), CompiledGrammar(Grammar.loop(words), lexicon).graph
    lengths = frames - torch.arange(batch) % 4

    def evidence(backend: str, features: Tensor, means: Tensor, log_variances: Tensor, weights: Tensor) -> nn.Evidence:
        return nn.Mixtures(means, log_variances / 2, weights.log_softmax(1), streams, backend).evidence(features)

    def in_gaussians(layer: nn.UnionLayer) -> Callable[..., Tensor]:
        return lambda backend, *inputs: layer(evidence(backend, *inputs[:4]), background=inputs[4] - 5)

    def with_graph(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return lambda backend, emissions, weights: function(
            emissions, replace(dense.to(emissions.device), log_weights=weights), lengths, backend=backend
        )

    @cache
    def search_on(device: torch.device, backend: str | None) -> BeamSearch:
        return BeamSearch(loop.to(device), 9.0, backend=backend)

    def beam_search(backend: str | None, emissions: Tensor) -> Tensor:
        return torch.column_stack(search_on(emissions.device, backend)(3 * emissions, lengths))

    def max_union(backend: str, values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor) -> Tensor:
        return F.max_union(3 * values, covered.sigmoid(), 3 * means, slopes.sigmoid() + 0.3, backend=backend)

    scores, features, offsets = (batch, frames, classes, count), (batch, frames, size), (batch, frames, count)
    model = [features, (classes, gaussians, size), (classes, gaussians, size), (classes, gaussians, 1)]
    hmm = [(batch, frames, lexicon.num_columns), tuple(dense.log_weights.shape)]
    return {
        "log_union": Case(lambda backend, x: F.log_union(x, count // 2, backend=backend), [scores], "union", 1),
        "marginal_union": Case(lambda backend, x: nn.MarginalUnion(backend=backend)(x), [scores], None, 1),
        "gmm_union": Case(lambda *x: evidence(*x[:5]).union(count // 2, x[5]), [*model, offsets], None, 5),
        "gmm_marginal": Case(in_gaussians(nn.MarginalUnion()), [*model, offsets], None, 5),
        "gmm_corruption": Case(in_gaussians(nn.AdaptiveUnion()), [*model, offsets]),
        "order 0": Case(lambda backend, *x: evidence(backend, x[3], *x[:3]).union(0), [*model[1:], features], None, 3),
        "max_union": Case(max_union, [features] * 2 + [(classes * gaussians, size)] * 2),
        "monitor": Case(lambda backend, x: nn.MonitoredUnion(5, backend=backend)(x[..., :4]), [scores], None, 1),
        "hmm_forward": Case(with_graph(F.hmm_forward), hmm, "hmm", 2, False),
        "viterbi": Case(with_graph(lambda *x, backend: F.viterbi(*x, backend=backend).scores), hmm, None, 2, False),
        "beam search": Case(beam_search, hmm[:1], compiles=False),
        "wiener": Case(lambda backend, x: wiener_filter(x, -x.flip(1), 0.9, 0.01, backend), [features], compiles=False),
    }


def large_cases() -> dict[str, Case]:
    frames, states, hubs = (
        cases(2, 300, 3, 20, [3, 2, 3, 1]),
        *(cases(2, 12, 1200, 1, [3, 2, 3, 1], words) for words in (60, 300)),
    )
    passes = "hmm_forward", "viterbi", "beam search"
    return (
        {f"{name}, many frames": case for name, case in frames.items() if name not in passes}
        | {f"{name}, many states": states[name] for name in (*passes, "monitor")}
        | {f"{name}, with hubs": hubs[name] for name in passes}
    )


def kernel_errors(backend: str, device: torch.device) -> Iterator[tuple[str, float]]:
    """Each operator's largest error over its values and gradients. NaN if it gives one.

    On a GPU, each is also run where its frames, classes and states fill several blocks, with and without hubs. Only
    there can a missing barrier show, or a fault in a block after the first.
    """
    chosen = cases(3, 13, 3, 2, [3, 2, 3, 1])
    if device.type != "cpu":
        chosen |= large_cases()
    for name, case in chosen.items():
        yield name, error_of(case, backend, device)


def error_of(case: Case, backend: str, device: torch.device) -> float:
    inputs = case.inputs(torch.device("cpu"))
    found = _outputs(case, [tensor.to(device) for tensor in inputs], backend)
    expected = _outputs(case, [tensor.double() for tensor in inputs], "reference")
    return float(((found - expected).abs() / (1 + expected.abs())).max())


def _outputs(case: Case, inputs: list[Tensor], backend: str) -> Tensor:
    leaves = [tensor.requires_grad_() for tensor in map(Tensor.detach, inputs[: case.differentiable])]
    values = case.function(backend, *leaves, *inputs[len(leaves) :]).flatten()
    gradients = torch.autograd.grad(values, leaves, torch.linspace(-1, 2, len(values)).to(values)) if leaves else ()
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in (values, *gradients)])
