"""Doing each operation of the simulated GPU on the CPU, and counting it."""

import sys
import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import union_torch
from tests.gpu.simulator import rules
from tests.gpu.simulator.memory import map_tensors, on_gpu, on_host, tensors_in
from union_torch.kernels import backends

_PACKAGE = str(Path(union_torch.__file__).parent)
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_NO_DATA = {"_unsafe_view", "set_", "resize_", "is_same_size", "_has_same_storage_numel"}


class DeviceError(RuntimeError):
    """What a GPU would refuse."""


@dataclass
class Counts:
    """What a GPU was asked to do.

    Attributes:
        operations: Those that start a kernel, by name. Triton's begin with ``triton.``.
        bytes: The size of all that they read and wrote.
        waits: The times that the host read from the GPU, by place in the source.
        blocking_copies: Copies to the GPU that the host waits for, likewise.
        copies: Those from pinned memory that it does not wait for.
    """

    operations: Counter = field(default_factory=Counter)
    bytes: int = 0
    waits: Counter = field(default_factory=Counter)
    blocking_copies: Counter = field(default_factory=Counter)
    copies: Counter = field(default_factory=Counter)


class SimulatedGPU(TorchDispatchMode):
    """Every operation on a CUDA tensor comes here.

    Attributes:
        counts: Since it was made, or since ``take_counts``.
        faults: Every refusal, even one that was caught.
        storages: The memory that is allocated.
        refuses_waits: As under ``torch.cuda.set_sync_debug_mode("error")``.
        tape: While a CUDA graph is captured, the jobs that a replay must do again.
    """

    def __init__(self):
        super().__init__()
        self.counts = Counts()
        self.faults = []
        self.storages = weakref.WeakSet()
        self.refuses_waits = False
        self.tape = None

    def take_counts(self):
        counts, self.counts = self.counts, Counts()
        return counts

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        keywords = keywords or {}
        tensors = tensors_in((arguments, keywords))
        target = next((one for one in (*arguments, *keywords.values()) if isinstance(one, torch.device)), None)
        from_gpu = any(tensor.is_cuda for tensor in tensors)
        to_gpu = from_gpu if target is None else target.type == "cuda"
        if not (from_gpu or to_gpu):
            return operator(*arguments, **keywords)
        if inside := _made_of_other_operators(operator):
            with self:
                return inside(*arguments, **keywords)
        if operator.is_view or torch.Tag.inplace_view in operator.tags or _name(operator) in _NO_DATA:
            return operator(*arguments, **keywords)
        self._check(operator, arguments, keywords)
        result = self._run(operator, arguments, keywords, to_gpu)
        self._count(_name(operator), tensors, result)
        return result

    def refuse(self, reason):
        self.faults.append(f"{reason}, at {_place()}")
        raise DeviceError(self.faults[-1])

    def cross(self, kind, name):
        """Count a wait, a blocking copy or a copy."""
        if self.tape is not None:
            self.refuse(f"a {kind} in {name} while a CUDA graph is captured")
        if self.refuses_waits and kind != "copy":
            self.refuse(f"a {kind} in {name}, which synchronises")
        counts = {"wait": self.counts.waits, "blocking copy": self.counts.blocking_copies, "copy": self.counts.copies}
        counts[kind][f"{name} at {_place()}"] += 1

    def launch(self, kernel, grid, *arguments, **_):
        """In place of a Triton kernel."""
        tensors = tensors_in(arguments)
        if not all(tensor.is_cuda for tensor in tensors):
            self.refuse(f"the kernel {kernel.__name__} is given a CPU tensor")
        if not 0 <= grid[0] < 2**31:
            self.refuse(f"the kernel {kernel.__name__} is given a grid of {grid[0]} programs")
        self.counts.operations[f"triton.{kernel.__name__.lstrip('_')}"] += 1
        self.counts.bytes += sum(map(_size, tensors))

    def run_kernels(self, triton_entry, cpu_entry, *arguments):
        """Triton's host code runs on copies. Then the CPU's entry of the same name gives the values."""
        with self.paused():
            copies = map_tensors(lambda x: on_gpu(on_host(x).clone()) if x.is_cuda else x, arguments)
        triton_entry(*copies)
        with self.paused():
            self._do(partial(cpu_entry, *map_tensors(on_host, arguments)))

    @contextmanager
    def paused(self):
        with _disable_current_modes(), torch.no_grad():
            yield

    def _check(self, operator, arguments, keywords):
        name = _name(operator)
        if reason := rules.refusal(operator, name, arguments, keywords):
            self.refuse(reason)
        if kind := rules.crossing(operator, name, arguments, keywords):
            self.cross(kind, name)

    def _run(self, operator, arguments, keywords, to_gpu):
        originals = {}

        def to_host(tensor):
            alias = on_host(tensor)
            originals[alias] = tensor
            return alias

        def to_result(tensor):
            if tensor in originals:  # It was changed in place.
                return originals[tensor]
            if to_gpu:
                self.storages.add(tensor.untyped_storage())
            return on_gpu(tensor) if to_gpu else tensor

        arguments, keywords = map_tensors(to_host, (arguments, keywords))
        if "device" in keywords:
            keywords["device"] = torch.device("cpu")
        if _name(operator) in rules.MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            arguments = (*arguments[:-2], *map(_as_tf32, arguments[-2:]))
        job = partial(_ONLY_ON_CUDA.get(_name(operator), operator), *arguments, **keywords)
        result = job()
        if self.tape is not None:
            self.tape.append(partial(_repeat, job, result))
        return map_tensors(to_result, result)

    def _do(self, job):
        job()
        if self.tape is not None:
            self.tape.append(job)

    def _count(self, name, inputs, result):
        if "empty" not in name and name != "_local_scalar_dense":
            reads = [] if name.startswith("new_") or name.endswith("_like") else inputs
            self.counts.operations[name] += 1
            self.counts.bytes += sum(_size(tensor) for tensor in (*reads, *tensors_in(result)) if tensor.is_cuda)


@cache
def _name(operator):
    return operator.overloadpacket.__name__


@cache
def _made_of_other_operators(operator):
    """The body of one of our operators, or of one of torch's that inference mode has left whole."""
    if operator.namespace == "union_torch":
        return torch.no_grad()(backends.FUNCTIONS[_name(operator)])
    if torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), _COMPOSITE):
        return partial(operator._op_dk, _COMPOSITE)
    return None


def _softmax(name, values, dim, half_to_float):
    return getattr(torch, name)(values.float() if half_to_float else values, dim, False)


def _softmax_backward(name, grad, result, dim, dtype):
    return getattr(torch, name)(grad, result, dim, result.dtype).to(dtype)


# Forms that autocast uses on CUDA, and that the CPU lacks.
_ONLY_ON_CUDA = {
    **{name: partial(_softmax, name) for name in ("_softmax", "_log_softmax")},
    **{name: partial(_softmax_backward, name) for name in ("_softmax_backward_data", "_log_softmax_backward_data")},
}


def _repeat(job, results):
    for old, new in zip(tensors_in(results), tensors_in(job()), strict=True):
        old.copy_(new)


def _as_tf32(matrix):
    """Rounded to ten bits of mantissa."""
    if matrix.dtype != torch.float32:
        return matrix
    return ((matrix.view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


def _size(tensor):
    """An expanded tensor is read once."""
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())


def _place():
    """The innermost line of the package, and the function of Lightning that it called, if any."""
    frame, through = sys._getframe(), ""
    while frame:
        file = frame.f_code.co_filename
        if file.startswith(_PACKAGE):
            return f"{Path(file).relative_to(_PACKAGE)}:{frame.f_lineno}{through}"
        if not through and "lightning" in file:
            through = f" through Lightning's {frame.f_code.co_name}"
        frame = frame.f_back
    return f"the caller{through}"
