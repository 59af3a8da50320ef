"""Checking the kernels against the float64 reference, on the hardware at hand."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from union_torch import functional as F
from union_torch.decoding import BeamSearch, CompiledGrammar, Grammar, Lexicon, word_loop

TOLERANCE = 1e-3
_STREAMS = [3, 2, 3, 1]


def kernel_errors(backend: str, device: torch.device) -> Iterator[tuple[str, float]]:
    """Each operator's largest error over its values and gradients. NaN if it gives one."""
    generator = torch.Generator().manual_seed(0)
    graph, lengths = word_loop(Lexicon(["a", "b", "c"], 4)), torch.tensor([12, 7, 9])

    def gmm_union(*inputs: Tensor, backend: str) -> Tensor:
        return F.gmm_union(
            inputs[0], inputs[1], inputs[2], inputs[3], _STREAMS, 2, stream_offsets=inputs[4], backend=backend
        )

    def with_graph(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return lambda emissions, weights, backend: function(
            emissions, replace(graph.to(emissions.device), log_weights=weights), lengths, backend=backend
        )

    hmm_shapes = [(3, 12, graph.num_states), graph.log_weights.shape]
    cases: dict[str, tuple[Callable[..., Tensor], list]] = {
        "log_union": (lambda scores, backend: F.log_union(scores, 5, backend=backend), [(300, 10)]),
        "gmm_union": (gmm_union, [(37, 9), (3, 2, 9), (3, 2, 9), (3, 2), (37, 4)]),
        "hmm_forward": (with_graph(F.hmm_forward), hmm_shapes),
        "viterbi": (with_graph(lambda *arguments, backend: F.viterbi(*arguments, backend=backend).scores), hmm_shapes),
    }
    values, covered, means, slopes = (torch.rand(rows, 11, generator=generator) for rows in (37, 37, 70, 70))
    inputs = [9 * values, covered, 9 * means, slopes + 0.3]
    expected = F.max_union(*(part.double() for part in inputs), backend="reference")
    yield "max_union", _error(F.max_union(*(part.to(device) for part in inputs), backend=backend).cpu(), expected)
    words = tuple("abcdefgh")
    loop = CompiledGrammar(Grammar.loop(words), Lexicon(words, 2)).graph
    emissions = 3 * torch.randn(3, 12, 2 * len(words) + 1, generator=generator)
    best = BeamSearch(loop.to(device), 9.0, backend=backend)(emissions.to(device), lengths)
    wanted = BeamSearch(loop, 9.0, backend="reference")(emissions, lengths)
    yield "beam search", _error(torch.column_stack(best).cpu(), torch.column_stack(wanted))
    for name, (function, shapes) in cases.items():
        inputs = [torch.randn(shape, generator=generator) for shape in shapes]
        found = _outputs(function, [tensor.to(device) for tensor in inputs], backend)
        expected = _outputs(function, [tensor.double() for tensor in inputs], "reference")
        yield name, _error(found, expected)


def _error(found: Tensor, expected: Tensor) -> float:
    return float(((found - expected).abs() / (1 + expected.abs())).max())


def _outputs(function: Callable[..., Tensor], inputs: list[Tensor], backend: str) -> Tensor:
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    values = function(*leaves, backend=backend).flatten()
    gradients = torch.autograd.grad(values, leaves, torch.linspace(-1, 2, len(values)).to(values))
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in (values, *gradients)])
