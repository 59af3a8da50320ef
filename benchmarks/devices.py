"""What a GPU would be asked to do, found without one.

UNION_TORCH_DATA=FOLDER python benchmarks/devices.py [--only SUITE...] [--work DIR]
"""

import weakref
from collections import Counter
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from corpora import Bench, main
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from triton_resources import recording

from union_torch import Config, Recognizer, registry
from union_torch.data import read_manifest
from union_torch.data.recipes import DIGITS
from union_torch.kernels import backends
from union_torch.training import train
from union_torch.training.compensation_tables import trained_kind

_WAITS = {"cpu", "numpy", "tolist", "item", "__bool__", "__int__", "__float__", "__index__"}
_OPERATORS = ("union", "gmm", "marginal", "hmm", "corruption", "wiener", "max_union")


class Counting(TorchDispatchMode):
    """Counts the operations that are no views, and follows the bytes that they make until those are freed."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.held, self.peak, self._known = 0, 0, 0, set()

    def __torch_dispatch__(self, operator, types, arguments, keywords=None):
        result = operator(*arguments, **keywords or {})
        self.operations += not (operator.is_view or "empty" in operator.__name__)
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if torch.is_tensor(leaf)):
            if storage._cdata not in self._known:
                self._known.add(storage._cdata)
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, storage._cdata, storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result

    def _free(self, key: int, size: int) -> None:
        self._known.discard(key)
        self.held -= size


class Waiting(TorchFunctionMode):
    """Counts the calls that bring a value to the host."""

    waits = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        self.waits += getattr(function, "__name__", "") in _WAITS
        return function(*arguments, **keywords or {})


def count_calls(system: Recognizer, sounds: list[np.ndarray], **options: object) -> dict[str, int]:
    """A kernel is one operation. What is done on the host's copies counts too, so both are upper bounds."""
    pipeline, real, counting = system.pipeline(batch_seconds=1e4, **options), backends.implementation, Counting()

    def kernel(function, *arguments):
        counting.operations += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            return function(*arguments)

    def implementation(backend, module):
        entries = {name: getattr(real(backend, module), name, None) for name in ("forward", "advance", "trace")}
        return SimpleNamespace(**{name: partial(kernel, entry) for name, entry in entries.items()})

    # The checks of ranges, and NumPy's sort, are for a CPU alone. Under torch.func, they are skipped as on a GPU.
    on_gpu = mock.patch("union_torch.functional._checks.under_functorch", return_value=True)
    with mock.patch.object(backends, "implementation", implementation), on_gpu:
        pipeline.run(sounds, system.sample_rate)
        with counting, Waiting() as waiting:
            pipeline.run(sounds, system.sample_rate)
    return {"device_operations": counting.operations, "host_waits": waiting.waits}


def device_calls(bench: Bench) -> Iterator[dict]:
    """In one batch of the default recogniser."""
    speech = np.concatenate([row.read(8000) for row in read_manifest(bench.manifest("fsdd", "test"))[:20]])
    for detect in (False, True):
        for count, seconds in ((1, 2), (4, 2), (4, 8), (4, 14)):
            sounds = [speech[at * 4000 :][: seconds * 8000] for at in range(count)]
            calls = count_calls(bench.system("fsdd", "digits"), sounds, detect=detect)
            yield {"detect": detect, "recordings": count, "seconds": seconds} | calls


def peak_of_a_batch(compensation: str, seconds: float) -> dict[str, float]:
    """From waveforms to frame scores, on as many recordings as a GPU would be given."""
    needs = registry.compensators[compensation].needs
    log_mel = {"front_end.kind": "log-mel", "front_end.coefficients": None} if "log-mel" in needs else {}
    system = Recognizer(Config.load("digits", log_mel), DIGITS, environments=["a", "b"] * ("environments" in needs))
    if kind := trained_kind(compensation):
        spectra = [torch.randn(5000, 30)]
        system.learned.keep(compensation, kind.learn(system.info(), spectra, spectra))
    budget, overhead = system.pipeline(compensation=compensation).engine.budget(torch.device("cuda"), 1)
    pipeline, samples = system.to("meta").pipeline(compensation=compensation), round(seconds * 8000)
    waveforms = torch.empty(budget // (samples + overhead), samples, device="meta")
    direct = mock.patch.object(backends, "call", lambda operator, *inputs: backends._FUNCTIONS[operator](*inputs))
    with (
        recording(),
        direct,
        mock.patch.dict(backends._FASTEST, meta="triton"),
        torch.no_grad(),
        Counting() as counting,
    ):
        pipeline.score(waveforms)
    return {"recordings": len(waveforms), "peak_gib": round(counting.peak / 2**30, 2)}


def device_memory(bench: Bench) -> Iterator[dict]:
    for name in registry.compensators:
        for seconds in (0.3, 15):
            yield {"compensation": name, "seconds": seconds} | peak_of_a_batch(name, seconds)


def triton_variants(bench: Bench) -> Iterator[dict]:
    """A whole training on the CPU, in which each kernel's arguments are also shown to Triton."""
    real, fsdd, an4 = backends.implementation, "fsdd", "an4/speakers"

    def both(module, entry, *arguments):
        with recording() as launches:
            copies = torch.utils._pytree.tree_map_only(torch.Tensor, torch.clone, arguments)
            getattr(real("triton", module), entry)(*copies)
        seen.update(launches)
        return getattr(real("cpu", module), entry)(*arguments)

    def implementation(backend, module):
        entries = ("forward", "backward", "viterbi", "advance", "trace")
        shown = {entry: partial(both, module, entry) for entry in entries}
        return real(backend, module) if module == "n_best" else SimpleNamespace(**shown)

    for corpus, preset, step in ((fsdd, "digits", 6), (an4, "speakers", 1), (fsdd, "digits-neural", 20)):
        seen, patches = {}, [f"union_torch.kernels.{name}.implementation" for name in (*_OPERATORS, "backends")]
        rows, dev = (read_manifest(bench.manifest(corpus, split)) for split in ("train", "dev"))
        patches = [mock.patch(name, implementation) for name in patches]
        for patch in patches:
            patch.start()
        train(preset, rows[::step], dev[::10])
        mock.patch.stopall()
        for name, count in Counter(launch.name for launch in seen.values()).items():
            yield {"preset": preset, "kernel": name, "variants": count}


if __name__ == "__main__":
    main(__doc__, device_calls, device_memory, triton_variants)
