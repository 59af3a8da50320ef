import os

import numpy as np
import pytest
import soundfile

import union_torch
from union_torch.data import read_channels


@pytest.fixture(autouse=True)
def _calls(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    speech = rows[0].read(16_000)
    (tmp_path / "calls" / "old").mkdir(parents=True)
    soundfile.write("calls/a.wav", np.c_[speech, speech[::-1]], 16_000)
    soundfile.write("calls/old/a.flac", speech, 22_050, "PCM_24")


def test_a_folder_gives_a_folder_with_the_same_names_rates_and_lengths(cli, tmp_path):
    (tmp_path / "calls" / "bad.wav").write_text("no audio")
    outcome = cli("enhance", "calls", "--out", "new")
    assert (outcome.status, outcome.out.split()) == (1, ["new/a.wav", "new/old/a.flac"])
    assert "bad.wav cannot be read" in outcome.err
    for name in ("a.wav", "old/a.flac"):
        old, new = (
            (info.samplerate, info.channels, info.frames, info.format, info.subtype)
            for info in map(soundfile.info, (f"calls/{name}", f"new/{name}"))
        )
        assert old == new
    expected = union_torch.load("speech-enhancer").enhance("calls/a.wav")
    np.testing.assert_allclose(read_channels("new/a.wav")[0], expected, atol=1e-3)


@pytest.mark.parametrize("name", ["-i $(x).m4a", "b.mp3", "b.opus", "b.ogg", "b.webm", "b.aac", "b.wma", "b.mka"])
def test_other_formats_go_by_the_suffix(cli, name):
    assert cli("enhance", "calls/a.wav", f"--out={name}").status == 0
    assert read_channels(name, 16_000)[0].shape == pytest.approx(read_channels("calls/a.wav")[0].shape, rel=0.06)


def test_what_would_clip_is_turned_down_with_a_warning(cli):
    loud = 3 * np.sin(np.arange(9000) / 9)
    soundfile.write("loud.wav", loud, 8000, "FLOAT")
    assert "turned down 9.6 dB" in cli("enhance", "loud.wav", "--out", "out.wav", "--stages", "none").err
    np.testing.assert_allclose(soundfile.read("out.wav")[0], loud / 3, atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calls/a.wav --out calls/a.wav", "would overwrite the input"),
        ("calls/a.wav --out calls", "would overwrite the input"),
        ("calls --out link", "would overwrite the input"),
        ("calls/a.wav --out twin.wav", "would overwrite the input"),
        ("calls/a.wav other/a.wav --out new", "would both be written to new/a.wav"),
        ("calls --out new.wav", "must be a folder"),
        ("calls/a.wav --out new.txt", "suffix of an audio format"),
        ("calls/a.wav --out new.wav --stages unoin", "did you mean 'union'"),
        ("calls/a.wav --out new.wav --model {digits}", "use union-torch recognize"),
    ],
)
def test_mistakes_write_nothing(cli, tmp_path, digits_model, arguments, message):
    (tmp_path / "link").symlink_to("calls")
    os.link("calls/a.wav", "twin.wav")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    outcome = cli("enhance", *arguments.format(digits=digits_model).split())
    assert (outcome.status, message in outcome.err) == (1, True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
