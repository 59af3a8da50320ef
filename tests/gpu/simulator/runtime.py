"""What stands in for ``torch.cuda``, the driver and Triton's launcher while the simulated GPU is in use."""

import time
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from unittest import mock

import torch

from tests.gpu.simulator import memory
from tests.gpu.simulator.backward import run_backward
from tests.gpu.simulator.device import SimulatedGPU
from union_torch.kernels import backends, gpus

_NAME, _BYTES = "Simulated GPU", 2 << 30
_ANSWERS = {
    "is_available": True,
    "is_bf16_supported": True,
    "device_count": 1,
    "current_device": 0,
    "get_device_name": _NAME,
    "get_device_capability": (9, 0),
    "get_device_properties": SimpleNamespace(name=_NAME, major=9, minor=0, total_memory=_BYTES),
    "mem_get_info": (_BYTES, _BYTES),
    "get_rng_state_all": [],
    **dict.fromkeys(["_lazy_init", "set_device", "empty_cache", "get_rng_state", "set_rng_state", "set_rng_state_all"]),
}


def obstacle():
    """Why it cannot run here, if it cannot."""
    if not (torch.backends.cuda.is_built() and hasattr(torch._C, "_ensureCUDADeviceGuardSet")):
        return "the simulated GPU needs a CUDA build of torch 2.10 or later"
    if missing := [name for name in ("triton", "numba") if not find_spec(name)]:
        return f"the simulated GPU needs {missing[0]}"
    return None


@contextmanager
def simulated_gpu():
    """Gives the ``SimulatedGPU``. Its tensors must not be used afterwards. A fault that was caught is raised again."""
    import torch._dynamo  # It looks for a GPU as it is imported.

    gpu = SimulatedGPU()
    torch._C._ensureCUDADeviceGuardSet()
    with ExitStack() as stack:
        for owner, name, value in _stand_ins(gpu):
            stack.enter_context(mock.patch.object(owner, name, value))
        # So that the copy which torch.tensor(..., device="cuda") makes is an operation that can be seen.
        torch._C._set_only_lift_cpu_tensors(True)
        stack.callback(torch._C._set_only_lift_cpu_tensors, False)
        stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        stack.enter_context(torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH))
        yield stack.enter_context(gpu)
    assert not gpu.faults, gpu.faults


def _stand_ins(gpu):
    from triton.runtime.interpreter import InterpretedFunction
    from triton.runtime.jit import JITFunction

    for name, answer in _ANSWERS.items():
        yield torch.cuda, name, lambda *_, answer=answer, **__: answer
    yield torch.cuda, "device", nullcontext
    yield torch.cuda, "synchronize", lambda *_: gpu.cross("wait", "synchronize")
    yield torch.cuda, "set_sync_debug_mode", lambda mode: setattr(gpu, "refuses_waits", mode == "error")
    yield torch.cuda, "is_current_stream_capturing", lambda: gpu.tape is not None
    yield torch.cuda, "Event", _Event
    yield torch.cuda, "CUDAGraph", type("CUDAGraph", (_Graph,), {"_gpu": gpu})
    yield torch.cuda, "graph", _Graph.capture
    yield torch, "compile", lambda function, **_: function
    yield torch._C, "_cuda_clearCublasWorkspaces", lambda: None
    yield torch.Tensor, "pin_memory", memory.pin
    yield torch.Tensor, "is_pinned", memory.is_pinned
    yield torch.UntypedStorage, "clone", memory.copy_storage
    yield torch.UntypedStorage, "cpu", memory.storage_on_host
    yield torch.accelerator, "is_available", lambda: True
    yield torch.autograd, "_engine_run_backward", run_backward
    yield gpus, "triton_obstacle", lambda _: None
    yield backends, "import_module", partial(_import, gpu)
    for kind in (JITFunction, InterpretedFunction):
        yield kind, "__getitem__", lambda kernel, grid: partial(gpu.launch, kernel, grid)


def _import(gpu, path):
    """As ``import_module``, but the entries of a module of Triton kernels take their values from the CPU's."""
    module = import_module(path)
    if not path.endswith(".triton"):
        return module
    twin = import_module(path.removesuffix("triton") + "cpu")
    shared = vars(module).keys() & vars(twin).keys()
    entries = [name for name in shared if getattr(vars(module)[name], "__module__", None) == path]
    return SimpleNamespace(**{name: partial(gpu.run_kernels, vars(module)[name], vars(twin)[name]) for name in entries})


class _Graph:
    """A replay does the same operations on the same memory, and runs no Python in between."""

    def __init__(self):
        self._tape = []

    @contextmanager
    def capture(self):
        self._gpu.tape = self._tape
        try:
            yield
        finally:
            self._gpu.tape = None

    def replay(self):
        with self._gpu.paused():
            for job in self._tape:
                job()


class _Event:
    def __init__(self, enable_timing=False):
        self._timed = enable_timing

    def record(self):
        self._time = time.perf_counter()

    def synchronize(self):
        pass

    def elapsed_time(self, end):
        assert self._timed and end._timed  # noqa: PT018
        return 1000 * (end._time - self._time)
