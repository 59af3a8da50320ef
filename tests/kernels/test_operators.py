"""The operators as citizens of torch: opcheck, gradcheck, compile, export, transforms and other devices."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import union_torch.functional as F
from tests.helpers import assert_close, assert_same_with_gradients, random_gmm
from union_torch import Config, Graph, Recognizer
from union_torch.decoding import Lexicon, word_loop
from union_torch.kernels import backends

compiled_backends = pytest.mark.parametrize("backend", ["cpu", "triton"], indirect=True)
GRAPH = word_loop(Lexicon(["a"], 2))


def pipeline(call, features, means, log_variances, log_weights, arcs, lengths=None):
    """All four operators in a row. ``call`` is ``union_torch.functional`` or a stand-in for it."""
    union = call.gmm_union(features, means, log_variances, log_weights, [2, 1], 1, stream_offsets=features[..., :2])
    emissions = call.log_union(union, 1).sum(-1)
    graph = replace(GRAPH.to(arcs.device), log_weights=arcs)
    return call.hmm_forward(emissions, graph, lengths) + call.viterbi(emissions, graph, lengths).scores


def inputs(frames=3, dtype=torch.float32):
    return [
        tensor.to(dtype).requires_grad_()
        for tensor in (torch.randn(2, frames, 3), *random_gmm(3, 1, 3), torch.randn(len(GRAPH.sources)))
    ]


class With:
    """``union_torch.functional`` on one back end, in a form that ``torch.compile`` can trace."""

    def __init__(self, backend):
        for name in ("gmm_union", "log_union", "hmm_forward", "viterbi"):
            setattr(self, name, partial(getattr(F, name), backend=backend))


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ours = {}

    def __torch_dispatch__(self, operator, types, arguments, keywords=None):
        if operator.namespace == "union_torch":
            self.ours[operator] = arguments
        return operator(*arguments, **keywords or {})


@compiled_backends
def test_opcheck(backend):
    with Calls() as calls:
        pipeline(backend, *inputs()).sum().backward()
    assert len(calls.ours) == 7
    for operator, arguments in calls.ours.items():
        differentiable = "backward" not in operator.name()
        leaves = [
            a.detach().requires_grad_(differentiable and a.is_floating_point()) if torch.is_tensor(a) else a
            for a in arguments
        ]
        torch.library.opcheck(operator, leaves)


def test_gradcheck(backend):
    lengths = torch.tensor([3, 2])
    assert torch.autograd.gradcheck(
        lambda *x: pipeline(backend, *x, lengths), inputs(dtype=torch.float64), fast_mode=True
    )


@compiled_backends
def test_the_operators_themselves_compute_in_float32_under_autocast(backend):
    scores = torch.randn(4, 3, device=backend.device).bfloat16()
    with torch.autocast(backend.device):
        union = torch.ops.union_torch.log_union(scores, 2, backend.name)
    assert union.dtype == torch.float32
    assert_close(union[:, 0].cpu(), scores.float().sum(1).cpu())


def test_the_default_compiler():
    def function(x):
        return F.log_union(x, 1)

    assert_same_with_gradients(torch.compile(function, fullgraph=True), function, [torch.randn(2, 5).T])


@pytest.mark.parametrize("backend", ["triton" if torch.cuda.is_available() else "cpu"], indirect=True)
def test_one_compiled_graph_serves_changing_lengths(backend):
    """The back ends share what is traced, so the fastest one stands for both."""
    torch.compiler.reset()
    eager = partial(pipeline, With(backend.name))
    compiled = torch.compile(eager, fullgraph=True, dynamic=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for frames in (5, 7):
            lengths = torch.tensor([frames, 4], device=backend.device)
            on_device = [
                lambda *x, f=f, n=lengths: f(*(tensor.to(n.device) for tensor in x), n).cpu() for f in (compiled, eager)
            ]
            assert_same_with_gradients(*on_device, inputs(frames))


@pytest.mark.parametrize("name", [None, "reference"])
@pytest.mark.parametrize(
    "make", [lambda: torch.randn(3, 5).T, lambda: torch.randn(3).expand(4, 3), lambda: torch.randn(0, 3)]
)
def test_odd_layouts_under_compile(name, make):
    torch.compiler.reset()
    eager, model = With(name), random_gmm(2, 2, 3)

    def both(x):
        return eager.log_union(x, 2).sum(-1) + eager.gmm_union(x, *model, [2, 1], 1).sum((-1, -2))

    assert_same_with_gradients(torch.compile(both, fullgraph=True, backend="aot_eager"), both, [make()])


@pytest.mark.parametrize("name", [None, "reference"])
def test_export(name):
    class Model(torch.nn.Module):
        def forward(self, *tensors):
            return pipeline(With(name), *tensors)

    exported = torch.export.export(Model(), tuple(inputs()))
    fresh = inputs()
    assert_close(exported.module()(*fresh), Model()(*fresh))


@compiled_backends
def test_second_derivatives_point_to_the_reference(backend):
    leaves = inputs()
    (gradient,) = torch.autograd.grad(pipeline(backend, *leaves).sum(), leaves[0], create_graph=True)
    with pytest.raises(RuntimeError, match='backend="reference"'):
        gradient.sum().backward()


def test_the_reference_has_second_derivatives_and_works_with_torch_func():
    function, leaves = partial(pipeline, With("reference")), inputs(dtype=torch.float64)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)
    expected = torch.autograd.functional.jacobian(lambda x: function(x, *leaves[1:]), leaves[0])
    assert_close(torch.func.jacrev(function)(*leaves), expected)
    assert_close(torch.func.jacfwd(function)(*leaves), expected)


def test_under_torch_func_the_default_falls_back_and_a_kernel_refuses():
    scores = torch.randn(4, 3)
    backends._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="do not support torch.func"):
        assert_close(torch.func.vmap(torch.func.grad(lambda x: F.log_union(x, 1)[1]))(scores).sum(1), [2] * 4)
    with pytest.raises(RuntimeError, match='use backend="reference"'):
        torch.func.vmap(lambda x: F.log_union(x, 1, backend="cpu"))(scores)


def test_deterministic_mode_gives_the_same_bits_twice(backend):
    leaves = inputs()
    torch.use_deterministic_algorithms(True)  # This also fills uninitialised memory with NaN.
    try:
        first, second = (torch.autograd.grad(pipeline(backend, *leaves).sum(), leaves) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, first, second))


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need a CUDA build of torch")
@pytest.mark.skipif(torch.__version__ < "2.10", reason="fake CUDA tensors ask for a driver when they are indexed")
def test_triton_is_the_default_on_cuda():
    with FakeTensorMode(), Calls() as calls, torch.device("cuda"):
        graph = Graph(*torch.zeros(2, 5, dtype=torch.long), torch.zeros(5), torch.zeros(3), torch.zeros(3))
        union = F.gmm_union(
            torch.empty(2, 9, 3), torch.empty(3, 2, 3), torch.empty(3, 2, 3), torch.empty(3, 2), [2, 1], 1
        )
        emissions = F.log_union(union, 0).squeeze(-1)
        assert F.hmm_posteriors(emissions, graph).is_cuda
        assert F.viterbi(emissions, graph).paths.is_cuda
    backends_used = {
        operator.name().split("::")[1]: next(one for one in arguments if isinstance(one, str))
        for operator, arguments in calls.ours.items()
    }
    assert backends_used == dict.fromkeys(["gmm_union", "log_union", "hmm_posteriors", "viterbi"], "triton")


@pytest.mark.parametrize(
    ("scoring", "compensation"),
    [
        ("product", "vts"),
        ("posterior", "bpc-pmc"),
        ("adaptive", "pmc-lognormal-v"),
        ("multiband", "uncertainty"),
        ("full-combination", "wiener"),
    ],
)
def test_a_whole_system_leaves_no_tensor_on_the_cpu(scoring, compensation):
    system = Recognizer(Config.load("digits", {"model.gaussians": 1}), ["a", "b"]).to("meta")
    waveforms, lengths = torch.empty(2, 700, device="meta"), torch.empty(2, dtype=torch.long, device="meta")
    scores, lengths = system(waveforms, lengths, scoring=scoring, compensation=compensation)
    assert F.viterbi(scores, system.answer_graph(), lengths).paths.is_meta
    F.hmm_forward(scores, system.answer_graph(), lengths).sum().backward()
    assert system.acoustic_model.means.grad.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_cuda_graph_captures_both_passes():
    leaves, graph = [tensor.detach().cuda().requires_grad_() for tensor in inputs()[:4]], GRAPH.to("cuda")

    def step(*tensors):
        return F.hmm_forward(F.log_union(F.gmm_union(*tensors, [2, 1], 1), 1).sum(-1), graph)

    captured = torch.cuda.make_graphed_callables(step, tuple(leaves))
    assert_same_with_gradients(
        *(lambda *x, f=f: f(*(tensor.cuda() for tensor in x)).cpu() for f in (captured, step)), inputs()[:4]
    )
