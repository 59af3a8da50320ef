import pytest

from union_torch.data import read_manifest
from union_torch.training.kinds import words


@pytest.fixture
def few(speech):
    return read_manifest(speech / "train.csv")[::4]


@pytest.fixture
def untuned(monkeypatch):
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
