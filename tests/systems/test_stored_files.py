"""The files in the ``format_`` folders stand for what users have stored. Never make them again: migrate them."""

import json
import lzma
import pickle
import pkgutil
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import union_torch
from union_torch.config import ConstantsConfig
from union_torch.data import Utterance, read_audio
from union_torch.nn.speech_network import SpeechNetwork
from union_torch.training import EMTraining, train
from union_torch.training.kinds import recipe

FOLDER = Path(__file__).parent / "format_1"
MODELS = ["digits", "speakers", "neural"]


def assert_gives(system, audio, expected):
    """``expected`` has the answer and the score of each ``"SCORER"`` or ``"SCORER COMPENSATION"``.

    Those are of the whole recording, with no speech detector.
    """
    for method, (answer, score) in expected.items():
        options = {} if method == "default" else dict(zip(["scoring", "compensation"], method.split(), strict=False))
        words = system.config.task == "words"
        result = (system.recognize if words else system.identify)(audio, 8000, detect=False, **options)
        assert (result.text if words else result.speaker) == answer, method
        # The learned mask is a part of the release, and not of the stored model.
        masked = method == "default" and system.config.scoring.compensation == "pmc-mask"
        assert result.score == pytest.approx(score, rel=0.05 if masked else 1e-5, abs=1e-3), method


def recorded(name):
    return json.loads((FOLDER / name).read_text())


@pytest.mark.parametrize("name", MODELS)
def test_models_open_whole_and_give_their_recorded_output(name):
    system = union_torch.load(FOLDER / f"{name}.safetensors")
    torch.testing.assert_close(system.state_dict(), load_file(FOLDER / f"{name}.safetensors"), rtol=0, atol=0)
    assert_gives(system, FOLDER / "speech.flac", expected := recorded("expected.json")[name])
    pipeline = system.pipeline()
    assert pipeline.detector is not None
    assert getattr(pipeline.run([FOLDER / "speech.flac"])[0], system.truth_column) == expected["default"][0]


@pytest.mark.parametrize("name", MODELS)
def test_models_give_their_recorded_output_in_noise_and_on_a_long_recording(name):
    system, expected = union_torch.load(FOLDER / f"{name}.safetensors"), recorded("expected_in_noise.json")[name]
    noisy, clean = (read_audio(FOLDER / file)[0] for file in ("noisy.flac", "speech.flac"))
    assert_gives(system, noisy, expected["noisy"])
    assert_gives(system, np.concatenate([noisy, clean, np.zeros(8000, np.float32)] * 6), expected["long"])


def test_a_run_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    stored = union_torch.load(FOLDER / "digits.safetensors")
    # A checkpoint's name hashes the front end, whose last digits would otherwise depend on the processor.
    monkeypatch.setattr(
        recipe, "calibrate_levels", lambda system, _: system.front_end.load_state_dict(stored.front_end.state_dict())
    )
    monkeypatch.setattr(EMTraining, "training_step", lambda *_: pytest.fail("the checkpoint was not picked up"))
    config = stored.config.replace({"model.gaussians": 1, "model.states": 2, "training.initial_iterations": 2})
    rows = [Utterance(FOLDER / name, "nine two four") for name in ("speech.flac", "noisy.flac")]
    system = train(config, rows, rows, checkpoints=shutil.copytree(FOLDER / "checkpoints", tmp_path / "checkpoints"))
    (checkpoint,) = (FOLDER / "checkpoints").iterdir()
    assert torch.equal(system.acoustic_model.means, torch.load(checkpoint)["state_dict"]["gmm.means"])


def test_a_stored_model_keeps_its_constants_when_the_defaults_change(monkeypatch):
    monkeypatch.setattr(ConstantsConfig.__init__, "__defaults__", (9.0,) * len(fields(ConstantsConfig)))
    assert_gives(
        union_torch.load(FOLDER / "digits.safetensors"),
        FOLDER / "noisy.flac",
        recorded("expected_in_noise.json")["digits"]["noisy"],
    )


def test_a_stored_highest_order_still_leaves_adaptive_alone_and_survives_a_new_save(tmp_path):
    with safe_open(FOLDER / "digits.safetensors", "pt") as file:
        metadata = json.loads(file.metadata()["union_torch"])
    metadata["config"]["scoring"]["max_order"] = 1
    save_file(load_file(FOLDER / "digits.safetensors"), tmp_path / "old", {"union_torch": json.dumps(metadata)})
    union_torch.load(tmp_path / "old").save(tmp_path / "new")
    expected = {"default": recorded("expected_in_noise.json")["digits"]["noisy"]["default"]}
    for name in ("old", "new"):
        assert_gives(union_torch.load(tmp_path / name), FOLDER / "noisy.flac", expected)


def test_format_2_gives_its_recorded_output_with_constants_of_its_own():
    folder = FOLDER.with_name("format_2")
    expected = json.loads((folder / "expected.json").read_text())
    for name in ("digits", "speakers"):
        assert_gives(union_torch.load(folder / f"{name}.safetensors"), FOLDER / "noisy.flac", expected[name])
    enhanced = union_torch.load(folder / "enhancer.safetensors").enhance(FOLDER / "noisy.flac")
    assert [part.std() for part in np.array_split(enhanced, 10)] == pytest.approx(expected["enhancer"], abs=2e-4)


def test_format_3_gives_its_recorded_output_with_a_transform_and_a_table():
    folder = FOLDER.with_name("format_3")
    system = union_torch.load(folder / "digits.safetensors")
    torch.testing.assert_close(system.state_dict(), load_file(folder / "digits.safetensors"), rtol=0, atol=0)
    assert_gives(system, FOLDER / "noisy.flac", json.loads((folder / "expected.json").read_text()))


def test_what_release_0_2_0_pickled_opens_and_gives_what_it_gave(monkeypatch):
    folder, audio = FOLDER.with_name("format_3"), FOLDER / "noisy.flac"
    stored = pickle.loads(lzma.decompress((folder / "objects.pickle.xz").read_bytes()))
    assert stored["models"]["digits"].recognize(audio).text == stored["results"]["digits"].text
    # The speech detector is a part of the release, and not of what was stored. Scores are exact with that release's.
    network = SpeechNetwork().eval()
    network.load_state_dict(load_file(folder / "speech-detector.safetensors"))
    monkeypatch.setattr("union_torch.systems.sound.detector._network", lambda _: network)
    monkeypatch.setattr("union_torch.systems.pipeline.silence._BEGINS", 2.0)
    found = [
        (system.identify(audio) if name == "speakers" else system.recognize(audio, n_best=2), stored["results"][name])
        for name, system in stored["models"].items()
    ]
    found += zip(
        (pipeline.run([audio])[0] for pipeline in stored["pipelines"]), stored["pipeline results"], strict=True
    )
    for result, expected in found:
        assert type(result) is type(expected)
        assert result.score == pytest.approx(expected.score, rel=1e-5, abs=1e-3)
        assert all(getattr(result, name, None) == getattr(expected, name, None) for name in ("words", "speaker"))
    enhanced = stored["enhancer"].enhance(stored["short"], 8000)
    exact = stored["enhancer"].double()(torch.tensor(stored["short"]).double(), sample_rate=8000).numpy(force=True)
    assert enhanced == pytest.approx(exact, abs=1e-5)
    assert enhanced == pytest.approx(stored["enhanced"], abs=1e-3)  # That release was so far from the exact result.
    assert stored["detector"].detect(audio) == stored["speech"]
    assert stored["trace"].batches[0].compensated.evidence.num_streams == stored["pipelines"][1].info.streams
    assert all(pkgutil.resolve_name(name) is item for name, item in stored["names"].items())
