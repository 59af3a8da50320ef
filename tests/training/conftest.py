import pytest

from union_torch.data import read_manifest
from union_torch.training import workflow


@pytest.fixture
def few(speech):
    return read_manifest(speech / "train.csv")[::4]


@pytest.fixture
def untuned(monkeypatch):
    monkeypatch.setattr(workflow, "choose_penalties", lambda *_: {})
