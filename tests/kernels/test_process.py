"""Living in someone else's process."""

import itertools
import platform
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import pytest
import torch
from llvmlite import binding as llvm
from llvmlite import ir

import union_torch.functional as F
from tests.helpers import assert_same_with_gradients, random_gmm, run_python
from union_torch.doctor.operators import error_of, small_cases
from union_torch.kernels.cpu_common import compiler, threads, vector
from union_torch.kernels.log_union import cpu as union
from union_torch.kernels.sorting import comparators


def large_job():
    features, model = torch.randn(3000, 6), random_gmm(30, 4, 6)
    return lambda: F.gmm_union(features, *model, [2, 1, 3], 2, backend="cpu")


class Scores(torch.utils.data.Dataset):
    def __init__(self, job):
        self.job = job

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.job()


def test_parent_then_forked_workers_then_threads():
    job = large_job()
    expected = job()
    results = list(
        torch.utils.data.DataLoader(Scores(job), None, num_workers=2, multiprocessing_context="fork", timeout=60)
    )
    with ThreadPoolExecutor(2) as pool:
        results += [future.result() for future in [pool.submit(job) for _ in range(4)]]
    assert len(results) == 6
    assert all(torch.allclose(result, expected) for result in results)


def test_one_thread_means_one_thread(set_threads, monkeypatch):
    used, run = set(), threads.run
    monkeypatch.setattr(
        threads, "run", lambda kernel, tasks: run(lambda *task: (used.add(threading.get_ident()), kernel(*task)), tasks)
    )
    set_threads(1)
    large_job()()
    assert used == {threading.get_ident()}
    assert torch.get_num_threads() == 1


@pytest.mark.parametrize("openmp", [True, False])
def test_tasks_run_together_and_an_error_reaches_the_caller(set_threads, monkeypatch, openmp):
    set_threads(2)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    together, names = threading.Barrier(2, timeout=30), set()
    threads.run(lambda: (together.wait(), names.add(threading.current_thread().name)), [(), ()])
    assert len(names) == 2
    assert any(name.startswith("union_torch") for name in names) == (threads._openmp() is None)
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda number: 1 / number, [(1,), (0,), (2,)])


def test_work_split_among_threads_gives_the_reference_result(set_threads):
    set_threads(3)
    assert len(threads.split(3000, 3000 * 90)) > 1
    assert_same_with_gradients(
        lambda *inputs: F.gmm_union(*inputs, [2, 1, 3], 2, backend="cpu"),
        lambda *inputs: F.gmm_union(*(tensor.double() for tensor in inputs), [2, 1, 3], 2, backend="reference"),
        [torch.randn(3000, 6), *random_gmm(30, 4, 6)],
    )


def test_denormals_work_again_after_a_kernel():
    large_job()()
    assert torch.tensor(1e-40) * 2 > 0


def test_runs_uncached_when_no_folder_is_writable():
    # Permissions do not bind root, so refuse the way a read-only file system would.
    code = """
import tempfile, torch, union_torch.functional as F
def refuse(*args, **kwargs): raise OSError(30, "Read-only file system")
tempfile.TemporaryFile = refuse
print(F.log_union(torch.zeros(3), 2, backend="cpu").exp().round().tolist())
from union_torch.kernels.cpu_common import compiler
from union_torch.kernels.log_union import cpu as union
print(compiler.vectorised(union._forward, torch.float32, (3, 3)).stats.cache_path)
"""
    assert run_python(code).splitlines() == ["[1.0, 3.0, 3.0]", "None"]


def test_without_triton_numba_or_torchaudio():
    code = """
import sys, warnings
sys.modules.update(triton=None, numba=None, torchaudio=None)
import torch, union_torch.systems, union_torch.functional as F
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(F.log_union(torch.zeros(3), 1).exp().round().tolist())
    print(F.viterbi(torch.eye(2)[None], union_torch.Graph.from_dense(torch.zeros(2), torch.zeros(2, 2))).paths.tolist())
print(*(warning.message for warning in caught))
try: F.log_union(torch.zeros(3), 1, backend="cpu")
except RuntimeError as error: print(error)
union_torch.load("english").recognize(torch.randn(4000), 8000, words="yes,no", detect=False, enhance=True)
union_torch.SpeechDetector().detect(torch.randn(4000), 8000)
try: union_torch.nn.SubbandMFCC()
except ImportError as error: print(error)
"""
    union, path, warning, refusal, advice = run_python(code).splitlines()
    assert "pip install --force-reinstall --no-deps torchaudio" in advice
    assert (union, path) == ("[1.0, 3.0]", "[[0, 1]]")
    assert warning == 'union_torch is using the slower backend="reference": numba is not installed'
    assert refusal.startswith('backend="cpu" cannot run: numba is not installed')


@pytest.mark.parametrize("size", range(1, 17))
def test_the_network_puts_the_smallest_first(size):
    # A comparison network that orders every sequence of zeros and ones orders every sequence.
    inputs = torch.tensor(list(itertools.product([False, True], repeat=size)))
    expected = inputs.sort(1).values
    for smallest in range(size):
        values = list(inputs.T)
        for low, high in comparators(size, smallest):
            values[low], values[high] = values[low] & values[high], values[low] | values[high]
        assert torch.equal(torch.stack(values, 1)[:, :smallest], expected[:, :smallest])


CHECK = """
import torch
from union_torch.doctor.operators import error_of, small_cases
print(max(error_of(case, "cpu", torch.device("cpu")) for case in small_cases().values()))
"""


def test_a_second_process_compiles_nothing():
    code = f"""
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    exec({CHECK!r})
print(len(recorder.buffer))
"""
    assert max(error_of(case, "cpu", torch.device("cpu")) for case in small_cases().values()) < 1e-4
    assert run_python(code).splitlines()[-1] == "0"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_avx2_alone():
    assert float(run_python(CHECK, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma")) < 1e-4


def test_the_vector_code_compiles_for_arm():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = ir.Module()
    function = ir.Function(
        module, ir.FunctionType(ir.VoidType(), [ir.FloatType().as_pointer()] * 2 + [ir.IntType(64)] * 4), "kernel"
    )
    builder = ir.IRBuilder(function.append_basic_block())
    context = SimpleNamespace(
        codegen=lambda: SimpleNamespace(magic_tuple=lambda: ("", "", "+neon")),
        nrt=SimpleNamespace(free=lambda *_: None),
    )
    with vector.emitting(context, builder, 32):
        arrays = (vector.Array(pointer, ir.FloatType()) for pointer in function.args[:2])
        union._forward((10, 6), *arrays, *map(vector.Index, function.args[2:]))
    builder.ret_void()
    machine = llvm.Target.from_triple("aarch64-linux-gnu").create_target_machine()
    assert "fmla" in machine.emit_assembly(llvm.parse_assembly(str(module)))


def test_a_damaged_or_unwritable_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(number):
        return 2 * number

    def hits():
        kernel = compiler.compiled.__wrapped__(double)
        assert kernel(4) == 8
        return sum(kernel.stats.cache_hits.values())

    assert (hits(), hits()) == (0, 1)
    for suffix, content in itertools.product(("nbi", "nbc"), (b"", b"\x80\x05junk")):
        next(tmp_path.rglob(f"*.{suffix}")).write_bytes(content)
        assert (hits(), hits()) == (0, 1)
    for suffix in ("nbc", "nbi"):  # Permissions do not bind root, but a folder in a file's place does.
        (path := next(tmp_path.rglob(f"*.{suffix}"))).unlink()
        path.mkdir()
        assert (hits(), hits()) == (0, 0)
