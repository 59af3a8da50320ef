import json
import math

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import union_torch


def test_saving_a_loaded_model_gives_the_same_file(recognizer, digits_model, tmp_path):
    recognizer.save(tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == digits_model.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "has format 99.*upgrade"),
        ({"format_version": None}, "not a union_torch model"),
        ({"labels": ["a"]}, "not a valid model"),
        ({"labels": list(range(10))}, "not a valid model: its labels"),
        ({"config": {"model": {"states": 1000, "gaussians": 4096}}}, "the limit is 250,000,000"),
    ],
)
def test_wrong_metadata_is_refused(digits_model, tmp_path, change, message):
    with safe_open(digits_model, "pt") as file:
        metadata = json.loads(file.metadata()["union_torch"])
    save_file(load_file(digits_model), tmp_path / "model", {"union_torch": json.dumps(metadata | change)})
    with pytest.raises(ValueError, match=message):
        union_torch.load(tmp_path / "model")


def test_truncated_and_pickled_files_are_refused(digits_model, tmp_path):
    (tmp_path / "cut").write_bytes(digits_model.read_bytes()[:-10])
    torch.save({}, tmp_path / "pickle")
    for name in ("cut", "pickle"):
        with pytest.raises(ValueError, match=f"{name} is not a model file, or is cut short"):
            union_torch.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_model(recognizer, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        recognizer.save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_model_with_nan_in_it_is_refused(recognizer, tmp_path):
    recognizer.acoustic_model.means.data[3, 0, 0] = math.nan
    recognizer.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"acoustic_model\.means holds NaN"):
        union_torch.load(tmp_path / "model")
