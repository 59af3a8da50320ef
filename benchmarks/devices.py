"""What a GPU would be asked to do, found without one.

UNION_TORCH_DATA=FOLDER python benchmarks/devices.py [--only SUITE...] [--work DIR]
"""

import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from corpora import Bench, main
from pytorch_lightning import LightningModule
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from triton_resources import recording

from union_torch import Config, Recognizer, SpeakerIdentifier, load, nn, registry
from union_torch.config import preset_files
from union_torch.data import read_manifest
from union_torch.data.recipes import DIGITS
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.systems import Enhancer
from union_torch.training import EMTraining, GradientTraining, train
from union_torch.training.compensation_tables import trained_kind
from union_torch.training.corpus import Batch
from union_torch.training.phones.distortions import Distortions
from union_torch.training.phones.frames import _FrameTraining

_WAITS = {"cpu", "numpy", "tolist", "item", "__bool__", "__int__", "__float__", "__index__"}
_OPERATORS = ("union", "gmm", "marginal", "hmm", "corruption", "wiener", "max_union")
_READS = {
    "_local_scalar_dense": lambda _: 0,
    "nonzero": lambda values: values.new_empty(1, values.dim(), dtype=torch.long),
    "_unique2": lambda values: (values.new_empty(1), values, values.new_empty(0)),
}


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


@contextmanager
def _as_on_a_gpu() -> Iterator[None]:
    """Tensors on the meta device go the way of Triton's kernels, none of which is started."""
    direct = mock.patch.object(
        backends,
        "call",
        lambda operator, *inputs: (
            operator(*inputs) if torch.is_grad_enabled() else backends._FUNCTIONS[operator](*inputs)
        ),
    )
    with (
        direct,
        mock.patch("triton.runtime.KernelInterface.__getitem__", return_value=lambda *_, **__: None),
        mock.patch.object(backends, "obstacle", return_value=None),
        mock.patch.dict(backends._FASTEST, meta="triton"),
    ):
        yield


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
    with _as_on_a_gpu(), torch.no_grad(), Counting() as counting:
        pipeline.score(waveforms)
    return {"recordings": len(waveforms), "peak_gib": round(counting.peak / 2**30, 2)}


def device_memory(bench: Bench) -> Iterator[dict]:
    for name in registry.compensators:
        for seconds in (0.3, 15):
            yield {"compensation": name, "seconds": seconds} | peak_of_a_batch(name, seconds)


class Transfers(TorchDispatchMode):
    """Counts what would cross to or from a GPU, for tensors on the meta device. A read gets a made-up answer."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter(dict.fromkeys(["device_operations", "blocking_copies", "other_copies", "host_waits"], 0))

    def __torch_dispatch__(self, operator, types, arguments, keywords=None):
        name, keywords = operator.overloadpacket.__name__, keywords or {}
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if torch.is_tensor(leaf)]
        if name in _READS and tensors[0].is_meta:
            self.counts["host_waits"] += 1
            return _READS[name](tensors[0])
        result = operator(*arguments, **keywords)
        if any(torch.is_tensor(leaf) and leaf.is_meta for leaf in tree_leaves(result)):
            from_host = (name == "lift_fresh" and result.dim()) or any(own.is_cpu and own.dim() for own in tensors)
            kind = "other_copies" if keywords.get("non_blocking") else "blocking_copies"
            self.counts[kind if from_host else "device_operations"] += bool(from_host) or not (
                operator.is_view or "empty" in name
            )
        return result


def _steps(config: Config, rows: int, frames: int) -> Iterator[tuple[str, Callable[[], object]]]:
    """A step of each kind of training that a preset has, on a batch that is already on the device."""
    if config.kind == "phones":
        system = load("english")
        distortions = Distortions(system.front_end, 2, 0)
        module = _FrameTraining(system, distortions, 0).to("meta")
        batch = torch.empty(rows, frames, 64, device="meta"), torch.empty(rows, frames, device="meta").long()
        yield "frames", partial(_descend, module, batch)
        return
    kind = {"words": Recognizer, "speakers": SpeakerIdentifier, "enhancement": Enhancer}[config.task]
    system = kind(config, () if kind is Enhancer else DIGITS)
    size, graphs = sum(system.front_end.streams), Graph.stack([system.truth_graph("one")] * rows).to("meta")
    batch = Batch(torch.empty(rows, frames, size, device="meta"), torch.empty(rows, device="meta").long(), graphs)
    gaussians = nn.DiagonalGMM(system.num_classes, config.model.gaussians, system.front_end.streams)
    transitions = getattr(system, "log_transitions", None)
    em = EMTraining(gaussians, config.training, torch.zeros(size), torch.ones(size), transitions).to("meta")
    em.optimizers = mock.Mock()
    with Transfers():
        em.on_train_epoch_start()
    yield "EM", partial(em.training_step, batch)
    if config.gradient.epochs:
        aligner = None if "gaussians" in system.provides else gaussians
        yield config.gradient.objective, partial(_descend, GradientTraining(system, aligner=aligner).to("meta"), batch)


def _descend(module: LightningModule, batch: object) -> None:
    if not hasattr(module, "optimizer"):
        module.trainer, module.log = mock.Mock(estimated_stepping_batches=100), mock.Mock()
        module.optimizer = module.configure_optimizers()["optimizer"]
    module.training_step(batch).backward()
    module.optimizer.step()
    module.optimizer.zero_grad()


def count_steps(preset: str, rows: int, frames: int) -> Iterator[dict]:
    """The second step of each. Each of our operators counts as one operation."""
    with _as_on_a_gpu():
        for stage, step in _steps(Config.load(preset), rows, frames):
            with Transfers():
                step()
            with Transfers() as transfers:
                step()
            yield {"preset": preset, "stage": stage, **transfers.counts}


def training_steps(bench: Bench) -> Iterator[dict]:
    for preset in preset_files():
        for small, large in zip([*count_steps(preset, 40, 60)], [*count_steps(preset, 80, 600)], strict=True):
            crossings = [
                sum(row[name] for name in row if "copies" in name or "waits" in name) for row in (small, large)
            ]
            yield small | {"more_in_a_batch_20_times_as_large": crossings[1] - crossings[0]}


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
    main(__doc__, device_calls, device_memory, training_steps, triton_variants)
