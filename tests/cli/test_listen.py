import io
import json
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr

from union_torch.cli import main
from union_torch.data import read_channels
from union_torch.data.live import from_pipe


@pytest.fixture
def talk(rows):
    sound = np.concatenate([np.pad(row.read(8000), 8000) for row in rows[:2]])
    return (soxr.resample(sound, 8000, 16_000) * 2**14).astype("<i2"), [row.text for row in rows[:2]]


def encoded(samples, subtype="PCM_16", container="WAV"):
    soundfile.write(file := io.BytesIO(), samples, 16_000, subtype, format=container)
    return file.getvalue()


def declaring(wav, size):
    return wav[:40] + size.to_bytes(4, "little") + wav[44:]


class Trickle(io.BytesIO):
    def read1(self, size):
        return super().read1(min(size, 7))


def read(data, rate=None):
    rates, blocks = zip(*from_pipe(Trickle(data), rate), strict=True)
    return np.concatenate(blocks), rates[0]


@pytest.mark.parametrize("subtype", ["PCM_U8", "ULAW", "PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize(("container", "channels"), [("WAV", 1), ("WAVEX", 3)])
def test_a_pipe_gives_the_samples_of_a_file(subtype, container, channels):
    data = encoded(np.random.default_rng(0).uniform(-1, 1, (101, channels)), subtype, container)
    expected = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True)
    np.testing.assert_equal(read(data), expected)
    np.testing.assert_equal(read(data + b"LIST\x03\0\0\0abc\0" + data)[0], np.tile(expected[0], (2, 1)))


@pytest.mark.parametrize("size", [0, 10, 2**31 - 1, 2**32 - 1])
def test_a_header_that_does_not_know_the_length(size):
    samples = np.arange(-300, 300, dtype=np.int16)
    np.testing.assert_equal(read(declaring(encoded(samples), size))[0][:, 0], samples / 2**15)


def test_raw_samples_and_bad_input():
    samples = np.arange(100, dtype="<i2")
    np.testing.assert_equal(read(samples.tobytes(), 22_050), (samples[:, None] / 2**15, 22_050))
    with pytest.raises(ValueError, match="tell its sample rate; give --rate"):
        read(samples.tobytes())
    faults = {
        "is empty": b"",
        "neither WAV nor raw.*ffmpeg": encoded(samples, container="FLAC"),
        "compressed, as IMA_ADPCM": encoded(samples, "IMA_ADPCM"),
        "cut short": encoded(samples)[:30],
        "different formats": encoded(samples) + encoded(samples, "PCM_24"),
    }
    for message, data in faults.items():
        with pytest.raises(ValueError, match=message):
            read(data)
    with pytest.raises(ValueError, match="at 16000 Hz, not 8000"):
        read(encoded(samples), 8000)


def test_a_result_a_line(digits_model, talk, monkeypatch, capsys):
    def lines(data, *options):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data), 1600)))
        assert main(["listen", str(digits_model), *options]) == 0
        return capsys.readouterr().out.splitlines()

    samples, texts = talk
    assert lines(encoded(samples)) == lines(samples[:-16_000].tobytes(), "--rate", "16000") == texts
    found = list(map(json.loads, lines(encoded(samples), "--json", "--partial")))
    assert [line["text"] for line in found if "text" in line] == texts
    assert any("partial" in line for line in found)


def start(model, *options, **settings):
    command = [sys.executable, "-m", "union_torch", "listen", str(model), *options]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **settings)


def test_results_come_while_the_pipe_is_open_and_ctrl_c_gives_the_last(digits_model, talk):
    with start(digits_model, "--json", "--partial") as process:
        process.stdin.write(declaring(encoded(talk[0][:-16_000]), 0))
        process.stdin.flush()
        lines = (json.loads(line) for line in process.stdout)
        assert next(line["text"] for line in lines if "text" in line) == talk[1][0]
        assert next(lines)["partial"]
        process.send_signal(signal.SIGINT)
        assert next(line["text"] for line in lines if "text" in line).startswith(talk[1][1].split()[0])
        assert process.wait() == 130


def test_a_virtual_microphone(digits_model, talk, tmp_path):
    """ALSA's file plugin makes a device that plays a file, and PortAudio opens it as it would any other."""
    try:
        import sounddevice  # noqa: F401
    except (ImportError, OSError) as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs sounddevice and PortAudio: {error}")
    if sys.platform != "linux":
        pytest.skip("needs ALSA")
    (tmp_path / "sound.raw").write_bytes(np.pad(talk[0], (16_000, 48_000)).tobytes())
    (tmp_path / ".asoundrc").write_text(
        f'pcm.virtual {{ type file slave.pcm {{ type null }} file "/dev/null" infile "{tmp_path}/sound.raw" }}\n'
    )
    environment = os.environ | {"HOME": str(tmp_path)}
    with start(digits_model, "--microphone", "virtual", "--rate", "16000", env=environment, text=True) as process:
        heard = [process.stdout.readline().strip() for _ in talk[1]]
        process.send_signal(signal.SIGINT)
        try:
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (heard, process.returncode) == (talk[1], 130), errors


def test_a_microphone_that_is_not_there(digits_model, capsys, monkeypatch):
    assert main(["listen", str(digits_model), "--microphone", "no such device"]) == 1
    assert "microphone" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert main(["listen", str(digits_model), "--microphone"]) == 1
    assert "pip install sounddevice" in capsys.readouterr().err


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("form", [{"format": "RF64"}, {"format": "WAV", "endian": "BIG"}], ids=["RF64", "RIFX"])
def test_the_other_kinds_of_wav_on_a_pipe(subtype, form):
    soundfile.write(file := io.BytesIO(), np.random.default_rng(0).uniform(-1, 1, (101, 2)), 16_000, subtype, **form)
    expected = soundfile.read(io.BytesIO(data := file.getvalue()), dtype="float32")[0]
    np.testing.assert_equal(read(data + data), (np.tile(expected, (2, 1)), 16_000))
    np.testing.assert_allclose(read_channels(data)[0].T, expected, atol=1e-6)


def test_a_view_is_its_bytes_or_its_array(recognizer, talk):
    (samples, texts), stream = talk, recognizer.stream(16_000)
    assert recognizer.recognize(memoryview(encoded(samples))).text == " ".join(texts)
    assert recognizer.recognize(memoryview(samples), 16_000).text == " ".join(texts)
    for view in (memoryview((samples / 2**15).astype(np.float32)), memoryview(samples.tobytes())):
        assert [result.text for result in (*stream.accept(view), *stream.finish())] == texts


def test_the_many_inputs_of_a_sound_server_are_not_all_opened(digits_model, capsys, monkeypatch):
    def refuse(rate, size, device, channels, *_, **__):
        raise ValueError(f"{channels} were asked for")

    offered = {"default_samplerate": 8000, "max_input_channels": 32}
    device = SimpleNamespace(query_devices=lambda *_: offered, InputStream=refuse, PortAudioError=KeyError)
    monkeypatch.setitem(sys.modules, "sounddevice", device)
    for more, message in (([], "say how many to open with --inputs"), (["--inputs", "4"], "4 were asked for")):
        assert main(["listen", str(digits_model), "--microphone", "--channel", "union", *more]) == 1
        assert message in capsys.readouterr().err
