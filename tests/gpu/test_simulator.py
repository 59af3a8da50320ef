"""The simulated GPU catches planted faults, lets pass what CUDA does, and counts rightly."""

import copy
from contextlib import suppress

import pytest
import torch

from tests.gpu.simulator import DeviceError, simulated_gpu
from tests.helpers import assert_close
from union_torch import functional as F
from union_torch.kernels.log_union import triton as union


def names():
    """A matrix and some indices on the GPU, and the same on the CPU."""
    matrix, index = torch.rand(3, 3) + torch.eye(3), torch.tensor([2, 0])
    return {"torch": torch, "x": matrix.cuda(), "i": index.cuda(), "host_x": matrix, "host_i": index}


@pytest.mark.parametrize(
    "code",
    [
        "x + host_x",
        "x + host_x[0, :1]",
        "host_x.add_(x[0, 0])",
        "torch.stack([x[0, 0], host_x[0, 0]])",
        "torch.where(host_x > 0, x, 0)",
        "x.gather(0, host_i[None])",
        "host_x[i]",
        "x[i] = host_x[:2]",
        "x @ host_x",
        "i[None] @ i[:, None]",
        "torch.randn(3, device='cuda', generator=torch.Generator())",
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_what_cuda_refuses_is_refused(gpu, code, mode):
    with mode(), pytest.raises(DeviceError):
        exec(code, names())
    assert len(gpu.faults) == 1
    gpu.faults.clear()


def test_numpy_cannot_read_it(gpu):
    with pytest.raises(TypeError, match="can't convert cuda:0"):
        torch.ones(1, device="cuda").numpy()


@pytest.mark.parametrize(
    ("code", "waits", "blocking_copies", "copies"),
    [
        ("x * host_x[0, 0] + torch.full((), 2, device='cuda')", 0, 0, 0),
        ("x[i] = x[:2] * 2; x[0] = 1; x[x > 1] = 0; x.to('cuda')", 0, 0, 0),
        ("torch.linalg.solve_ex(x, x); i.repeat_interleave(i, output_size=2)", 0, 0, 0),
        ("x.sum().item(); bool(x.any()); x.tolist(); x.cpu(); x.numpy(force=True)", 5, 0, 0),
        ("x[x > 1]; x.nonzero(); i.unique(); i.bincount(); torch.equal(x, x)", 5, 0, 0),
        ("torch.linalg.solve(x, x); x[: i[0]]; x.masked_fill(x > 1, x[0, 0]); torch.cuda.synchronize()", 4, 0, 0),
        ("host_x.cuda(); torch.tensor(1.0, device='cuda'); x.new_tensor([1]); x.copy_(host_x)", 0, 4, 0),
        ("x[[0, 1]]; x[host_i]; x[i] = 1; host_x.to('cuda', non_blocking=True)", 0, 4, 0),
        ("host_x.pin_memory().to('cuda', non_blocking=True)", 0, 0, 1),
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_waits_and_copies_are_counted(gpu, code, waits, blocking_copies, copies, mode):
    given = names()
    gpu.take_counts()
    with mode():
        exec(code, given)
    counts = gpu.counts
    assert (counts.waits.total(), counts.blocking_copies.total(), counts.copies.total()) == (
        waits,
        blocking_copies,
        copies,
    )


def test_operations_and_bytes_are_counted_and_views_are_free(gpu):
    x = torch.ones(100, 10, device="cuda")
    gpu.take_counts()
    (x.T[:, :50] + x[0, :1].expand(50)).sum()
    counts = gpu.take_counts()
    assert (counts.operations, counts.bytes) == ({"add": 1, "sum": 1}, 4 * (500 + 50 + 500 + 500 + 1))
    F.log_union(x, 2)
    assert (gpu.counts.operations, gpu.counts.bytes) == ({"triton.log_union_forward": 1}, 4 * (1000 + 300))


@pytest.mark.parametrize("fault", [lambda grad: grad * torch.ones(3), lambda grad: grad * grad.sum().item()])
def test_a_fault_in_a_backward_pass_is_seen(gpu, fault):
    class Planted(torch.autograd.Function):
        forward = staticmethod(lambda _, x: x.clone())
        backward = staticmethod(lambda _, grad: fault(grad))

    result = Planted.apply(torch.ones(3, device="cuda", requires_grad=True)).sum()
    torch.cuda.set_sync_debug_mode("error")
    with pytest.raises(DeviceError):
        result.backward()
    gpu.faults.clear()


def test_a_kernel_that_is_given_a_cpu_tensor_is_refused(gpu, monkeypatch):
    launch = union.launch
    monkeypatch.setattr(union, "launch", lambda *given, **options: launch(*given, torch.ones(1), **options))
    with pytest.raises(DeviceError, match="log_union_forward is given a CPU tensor, at kernels/triton_common/launch"):
        F.log_union(torch.ones(2, 3, device="cuda"), 1)
    gpu.faults.clear()


def test_a_fault_that_was_caught_still_fails_the_test(gpu):
    def swallow():
        with simulated_gpu(), suppress(RuntimeError):
            torch.ones(2, device="cuda") + torch.ones(2)

    with pytest.raises(AssertionError, match="both cuda:0 and the CPU"):
        swallow()


def test_a_graph_replays_on_new_values_and_refuses_the_host(gpu):
    x, graph = torch.ones(2, 3, device="cuda"), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = F.log_union(2 * x, 0)
        with pytest.raises(DeviceError, match="while a CUDA graph is captured"):
            torch.ones(1).pin_memory().to("cuda", non_blocking=True)
    gpu.faults.clear()
    x.fill_(5)
    graph.replay()
    assert found.tolist() == [[30], [30]]


@pytest.mark.parametrize("seed", range(5))
def test_its_gradients_and_steps_are_those_of_torchs_own_engine(gpu, seed):
    torch.manual_seed(seed)
    layers = torch.nn.Linear(4, 6), torch.nn.LayerNorm(6), torch.nn.ReLU(inplace=True), torch.nn.Linear(6, 4)
    network, x = torch.nn.Sequential(*layers), torch.randn(seed + 2, 4)

    def trained(own, x):
        optimizer = torch.optim.AdamW(own.parameters(), 0.1)
        for _ in range(3):
            first, second = own(own(x) + x).chunk(2, 1)
            (first * second.sum(0)).square().mean().backward()
            optimizer.step()
        return torch.cat([one.flatten().cpu() for part in own.parameters() for one in (part.detach(), part.grad)])

    found = trained(copy.deepcopy(network).cuda(), x.cuda())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.autograd, "_engine_run_backward", torch.autograd.graph._engine_run_backward)
        assert_close(found, trained(network, x), 1e-3)
