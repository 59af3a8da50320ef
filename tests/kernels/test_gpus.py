"""What a GPU would meet, as far as it can be staged without one."""

import math
import time
from contextlib import nullcontext
from unittest import mock

import pytest
import torch

from union_torch import functional as F
from union_torch.decoding import BeamSearch, Lexicon, beam, word_loop
from union_torch.doctor import operators
from union_torch.functional.features import lower_median
from union_torch.kernels import backends, gpus
from union_torch.kernels.gpus import choose_device
from union_torch.kernels.hmm import triton as hmm
from union_torch.kernels.triton_common import gaussians, launch
from union_torch.training.data import ReadingAhead

GPU = torch.device("cuda", 0)


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """A stand-in for a tensor on a GPU on which everything works, and of which nothing is known yet."""
    monkeypatch.setenv("CC", "cc")
    monkeypatch.setenv("CPATH", str(tmp_path))
    (tmp_path / "Python.h").touch()
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    monkeypatch.setattr(launch, "try_out", lambda _: None)
    caches = gpus.triton_obstacle, gpus.torch_obstacle, backends._warn_once
    for cache in caches:
        cache.cache_clear()
    yield mock.Mock(device=GPU)
    for cache in caches:
        cache.cache_clear()


def without_compiler(patch):
    patch.delenv("CC")
    patch.setattr("shutil.which", lambda _: None)


def without_header(patch):
    patch.delenv("CPATH")
    patch.setattr("sysconfig.get_paths", lambda _: {"include": "nowhere"})


@pytest.mark.parametrize(
    ("stage", "cause"),
    [
        (without_compiler, "C compiler"),
        (without_header, "Python.h"),
        (lambda patch: patch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1)), "7.0 or later.*6.1"),
        (
            lambda patch: patch.setattr(launch, "try_out", mock.Mock(side_effect=OSError("no libcuda\nmore"))),
            "no libcuda",
        ),
    ],
)
def test_where_triton_cannot_run_one_warning_names_the_cause(gpu, monkeypatch, stage, cause):
    stage(monkeypatch)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert [backends.choose(None, gpu) for _ in range(3)] == ["reference"] * 3
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match=cause):
        backends.choose("triton", gpu)


def test_the_trial_kernel_runs():
    launch.try_out(torch.device("cuda" if torch.cuda.is_available() else "cpu"))
    assert gpus.torch_obstacle(torch.device("cpu")) is None


def test_a_gpu_that_torch_has_no_code_for_is_passed_over(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", mock.Mock(side_effect=RuntimeError("CUDA error: no kernel image is available")))
    with pytest.warns(UserWarning, match="using the CPU.*no kernel image"):
        assert choose_device("auto").type == "cpu"
    with pytest.raises(ValueError, match=r"no kernel image.*--device cpu"):
        choose_device("cuda")


def test_the_cpu_searches_small_batches_and_all_those_of_a_device_without_kernels(gpu):
    assert (beam._most_on_host(GPU), beam._most_on_host(torch.device("mps"))) == (4, math.inf)


def test_a_search_that_is_handed_to_the_cpu_gives_the_same_paths(monkeypatch):
    graph, emissions = word_loop(Lexicon(["a", "b"], 3)), torch.randn(3, 9, 7)
    search, expected = BeamSearch(graph, 50.0), F.viterbi(emissions, graph).paths
    search._most_on_host = 3
    monkeypatch.setattr(search, "_kernels", None)
    state = search.step(search.step(search.start(3), emissions[:, :4]), emissions[:, 4:])
    assert torch.equal(search(emissions).paths, expected)
    assert torch.equal(search.finish(state).paths, expected)


def test_the_large_checks_of_doctor_fill_several_blocks_and_pass():
    large, cpu = operators.large_cases(), torch.device("cpu")
    assert large["hmm_forward, many states"].shapes[0][2] > 4 * hmm._BLOCK
    assert large["gmm_marginal, many frames"].shapes[0][1] > 2 * gaussians.constants((1,))["BLOCK"]
    assert large["viterbi, with hubs"].shapes[1][0] < 300**2
    assert max(operators.error_of(case, "cpu", cpu) for case in large.values()) < operators.TOLERANCE / 3


def test_a_slow_first_launch_says_that_it_is_compiling(monkeypatch, caplog):
    monkeypatch.setattr(launch, "_QUIET_SECONDS", 0.05)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    kernel, heard = mock.MagicMock(__name__="_slow"), []

    def compile_until_announced(*_, **__):
        end = time.monotonic() + (20 if not heard else 0.2)
        while len(caplog.messages) <= len(heard) and time.monotonic() < end:
            time.sleep(0.01)
        heard.append(list(caplog.messages))

    kernel.__getitem__.return_value = compile_until_announced
    for _ in range(2):
        launch.launch(kernel, 1, mock.Mock(is_cuda=True, dtype=torch.float32), STREAMS=3)
    assert [len(messages) for messages in heard] == [1, 1]
    assert "compiling the GPU kernel slow" in heard[0][0]


def test_a_median_off_the_cpu_is_the_same_and_is_found_by_sorting():
    class OnGpu(torch.Tensor):
        is_cpu, median = False, None

    values = torch.randn(3, 8, 5)
    for dim in (1, -1):
        assert torch.equal(lower_median(values.as_subclass(OnGpu), dim), values.median(dim, keepdim=True).values)


def test_the_thread_that_reads_ahead_takes_its_ranks_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(torch.cuda, "set_device", set_device := mock.Mock())
    assert list(ReadingAhead([1, 2], None)) == [1, 2]
    set_device.assert_called_once_with(3)
