import json
import runpy
from pathlib import Path

import jiwer
import numpy as np
import pytest
import soundfile

from tests.helpers import in_a_row, said
from union_torch.cli import main
from union_torch.data import Noise, read_manifest

EXAMPLES = Path(__file__).parents[1] / "examples"


def accuracy(name):
    assert len((EXAMPLES / name).read_text().splitlines()) < 60
    return runpy.run_path(str(EXAMPLES / name))["accuracy"]


def test_ctc_loop():
    assert min(accuracy("ctc_loop.py").values()) >= 85


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("name", ["sensor_fusion.py", "lightning_module.py"])
def test_the_union_survives_a_failed_stream(name):
    found = accuracy(name)
    assert found["union"] > max(90, found["product"] + 30)


def test_the_recommended_way_does_as_well_as_being_told():
    found = accuracy("sensor_fusion.py")
    assert found["repair"] > max(found["union"], found["product, told which failed"] - 1)


@pytest.mark.usefixtures("own_registry")
def test_methods_from_outside_the_package_run_on_the_command_line(digits_model, rows, capsys):
    plugin = ["--plugin", str(EXAMPLES / "own_methods.py")]
    methods = ["--stages", "loudest", "--scoring", "trimmed", "--compensation", "wider"]
    assert main(["recognize", str(digits_model), *(str(row.audio) for row in rows[:4]), *plugin, *methods]) == 0
    assert [line.split("\t")[1] for line in capsys.readouterr().out.splitlines()] == [row.text for row in rows[:4]]
    assert main([*plugin, "methods"]) == 0
    assert "Adds up the streams, less the two worst" in capsys.readouterr().out


@pytest.mark.usefixtures("hub")
def test_microphones_into_wav2vec2(real_data, monkeypatch):
    monkeypatch.setattr("sys.argv", ["microphones.py", str(real_data / "array" / "headset.flac")])
    found = runpy.run_path(str(EXAMPLES / "microphones.py"))
    assert found["texts"]["union"] == found["texts"]["good microphone"] != found["texts"]["mean"]
    assert found["trust"][0].mean(0).argmax() == 2


@pytest.mark.usefixtures("hub")
def test_devices_into_whisper_with_beams(real_data, monkeypatch):
    monkeypatch.setattr("sys.argv", ["whisper_union.py", str(real_data / "array" / "headset.flac")])
    found = runpy.run_path(str(EXAMPLES / "whisper_union.py"))
    alone = found["processor"](found["speech"], sampling_rate=16_000, return_tensors="pt").input_features
    expected = found["processor"].decode(found["model"].generate(alone, language="en")[0], skip_special_tokens=True)
    assert jiwer.wer(expected, found["text"]) < 0.1
    assert found["trust"].mean(0)[[0, 3]] == pytest.approx([0, 1], abs=0.2)


@pytest.mark.usefixtures("hub")
def test_views_into_a_classifier():
    answers = runpy.run_path(str(EXAMPLES / "image_views.py"))["answers"]
    assert answers["union"].indices.tolist() == answers["a sound camera"].indices.tolist()
    assert (answers["union"].values > answers["mean"].values).all()


@pytest.mark.usefixtures("own_registry")
def test_an_engine_from_outside_gets_the_channel_the_times_and_the_enhancer(prepared, tmp_path, capsys):
    rows = [row for row in read_manifest(prepared / "an4/words/test.csv") if row.audio.name.startswith("cen8")]
    said, rng, rate = [row.text for row in rows], np.random.default_rng(0), 44_100
    for turn, speech in enumerate(row.read(rate) for row in rows):
        late = np.r_[np.zeros(3 * rate), speech + Noise.parse("ringtone", rate).draw(speech, 0, turn, rng)]
        soundfile.write(tmp_path / f"{turn}.flac", np.stack([rng.normal(0, 0.1, len(late)), late], 1), rate)
    words = " | ".join(sorted({word for text in said for word in text.split()}))
    (tmp_path / "g.jsgf").write_text(f"#JSGF V1.0; grammar g; public <s> = ({words})+;")
    command = ["recognize", f"sphinx:{tmp_path / 'g.jsgf'}", *map(str, sorted(tmp_path.glob("*.flac"))), "--json"]
    errors = []
    for more in ([], ["--enhance"]):
        assert main([*command, "--plugin", str(EXAMPLES / "own_engine.py"), "--channel=2", *more]) == 0
        results = list(map(json.loads, capsys.readouterr().out.splitlines()))
        errors.append(jiwer.wer(said, [result["text"] for result in results]))
    assert errors[1] < min(0.4, 0.6 * errors[0])
    assert all(2.9 < result["words"][0]["start"] < 4 for result in results)


@pytest.mark.usefixtures("hub")
def test_a_whole_voice_control(tmp_path, monkeypatch):
    people, wake = str(tmp_path / "home.safetensors"), "hey computer"
    sentences = [
        "the quick brown fox jumps over the lazy dog, and then runs home through the long wet grass",
        "it is colder this evening, so she shuts the window and puts a kettle on for tea",
    ]
    for model, name, pitch in (("speaker-background", "ben", 0.85), (people, "ana", 1)):
        soundfile.write(tmp_path / "voice.wav", in_a_row(*(said(own, pitch) for own in sentences)), 16_000)
        assert main(["enroll", model, str(tmp_path / "voice.wav"), "--speaker", name, "--out", people]) == 0
    lights = said("turn off the kitchen lights")
    timer = said("set a timer for twenty five minutes", 0.85)
    soundfile.write(
        tmp_path / "home.wav", in_a_row(lights, 1, said(wake), 0.4, timer, 2, said(wake), 1, lights), 16_000
    )
    monkeypatch.setattr("sys.argv", ["voice_control.py", people, str(tmp_path / "home.wav")])
    assert runpy.run_path(str(EXAMPLES / "voice_control.py"))["orders"] == [
        ("ben", "timer", {"minutes": 25}),
        ("ana", "lights", {"state": "off", "room": "kitchen"}),
    ]
