import os
import signal
from pathlib import Path

import pytest
import torch

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # As in a shell's background job; the tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)

from tests.helpers import SMALL_DIGITS, SMALL_SPEAKERS, Backend, speak
from union_torch import Config, _overwriting, load, registry
from union_torch.data import prepare, read_manifest
from union_torch.data.synthetic import VOICES


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that the workers finish together."""
    items.sort(key=lambda item: "for_gpus" not in item.name)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _own_checksums(monkeypatch, tmp_path_factory):
    """Those of the files that commands write stay out of the user's cache."""
    monkeypatch.setattr(_overwriting, "_CHECKSUMS", tmp_path_factory.getbasetemp() / "checksums")


@pytest.fixture
def set_threads(monkeypatch):
    """Sets torch's threads for one test, in which even small jobs are shared among them."""
    before = torch.get_num_threads()
    monkeypatch.setattr("union_torch.kernels.cpu_common.threads.LEAST_WORK", 100)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(params=["reference", "cpu", "triton"])
def backend(request, monkeypatch):
    """Each back end in turn. The test fails unless that back end, and no other, did the work."""
    backend = Backend(request.param, monkeypatch)
    yield backend
    backend.assert_ran()


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("UNION_TORCH_DATA", "unset"))
    if not (folder / "fsdd").is_dir():
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("set UNION_TORCH_DATA to the folder of corpora (see docs/results/test-sets.md)")
    return folder


@pytest.fixture(scope="session")
def hub():
    """For a test that downloads a pretrained network."""
    if not os.environ.get("CI") and not os.environ.get("UNION_TORCH_DOWNLOADS"):
        pytest.skip("set UNION_TORCH_DOWNLOADS=1 to let the tests download about 700 MB of networks")


@pytest.fixture(scope="session")
def speech(tmp_path_factory):
    """Manifests of synthetic digit strings in four voices, as train.csv and test.csv in one folder."""
    folder = tmp_path_factory.mktemp("speech")
    speak(folder / "train.csv", VOICES[:4], 25, seed=0)
    speak(folder / "test.csv", VOICES[:4], 5, seed=1)
    return folder


def _trained(speech, preset, overrides):
    from union_torch.training import train

    path = speech / f"{preset}.safetensors"
    train(Config.load(preset, overrides), speech / "train.csv").save(path)
    return path


@pytest.fixture(scope="session")
def digits_model(speech):
    return _trained(speech, "digits", SMALL_DIGITS)


@pytest.fixture(scope="session")
def speakers_model(speech):
    return _trained(speech, "speakers", SMALL_SPEAKERS)


@pytest.fixture(scope="session")
def rows(speech):
    return read_manifest(speech / "test.csv")


@pytest.fixture
def recognizer(digits_model):
    return load(digits_model)


@pytest.fixture
def identifier(speakers_model):
    return load(speakers_model)


@pytest.fixture(scope="session")
def prepared(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepared")
    for recipe in ("fsdd", "an4"):
        prepare(recipe, real_data / recipe, folder / recipe)
    return folder


@pytest.fixture
def own_registry(monkeypatch):
    """Forget, after the test, the methods that it registers."""
    for methods in registry.KINDS.values():
        monkeypatch.setattr(methods, "_entries", dict(methods._entries))
