import tracemalloc

import numpy as np
import pytest
import soundfile

from union_torch.data import read_audio
from union_torch.data.audio import as_channels, mix_channels


def tone(rate, seconds=0.5):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(round(rate * seconds)) / rate)


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "tone.wav", tone(8000), 8000, "PCM_16")
    return tmp_path / "tone.wav"


def test_an_awkward_rate_is_resampled_in_bounded_memory(tmp_path):
    soundfile.write(tmp_path / "odd.wav", tone(16_001, 5), 16_001, "FLOAT")
    tracemalloc.start()
    samples, rate = read_audio(tmp_path / "odd.wav", 8000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rate == 8000
    assert peak < 5e6
    np.testing.assert_allclose(samples[200:-200], tone(8000, 5)[200:-200], atol=1e-4)


def test_a_span(wav):
    np.testing.assert_allclose(read_audio(wav, start=0.1, end=0.25)[0], tone(8000)[800:2000], atol=1e-4)
    with pytest.raises(ValueError, match=r"ends at 0\.5 s, before the start at 2 s"):
        read_audio(wav, start=2)


@pytest.mark.parametrize(("declared", "kept"), [(0, 4000), (0xFFFFFFFF, 4000), (8000, 1500)])
def test_a_wav_with_a_wrong_data_size_gives_what_is_there(wav, declared, kept):
    content = wav.read_bytes()
    wav.write_bytes(content[:40] + declared.to_bytes(4, "little") + content[44 : 44 + 2 * kept])
    with pytest.warns(UserWarning, match=f"declares {declared} bytes of audio but holds {2 * kept}"):
        np.testing.assert_allclose(read_audio(wav)[0], tone(8000)[:kept], atol=1e-4)


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"not audio " * 20, "cannot be read as audio")])
def test_unreadable_files_are_named(tmp_path, content, message):
    (tmp_path / "bad.wav").write_bytes(content)
    with pytest.raises(ValueError, match=rf"bad\.wav {message}"):
        read_audio(tmp_path / "bad.wav")


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda x: (x * 2**15).astype(np.int16),
        lambda x: (x * 128 + 128).astype(np.uint8),
        lambda x: [x, x],
        lambda x: np.c_[x, x],
    ],
    ids=["list", "int16", "uint8", "channels first", "channels last"],
)
def test_arrays_of_any_type_and_layout(convert):
    np.testing.assert_allclose(mix_channels(as_channels(convert(tone(8000)), 8000, 8000)), tone(8000), atol=0.01)


def test_nan_is_refused():
    with pytest.raises(ValueError, match="holds NaN"):
        mix_channels(as_channels([0.0, np.nan], 8000, 8000))


def shorten(samples):
    """The simplest shorten stream: one channel, with every block of 256 coded as it is."""

    def rice(value, size):
        return "0" * (value >> size) + "1" + (format(value % (1 << size), f"0{size}b") if size else "")

    bits = "".join(rice(value.bit_length(), 2) + rice(value, value.bit_length()) for value in (5, 1, 256, 0, 0, 0))
    for block in samples.reshape(-1, 256).tolist():
        bits += rice(0, 2) + rice(12, 3) + "".join(rice(2 * x if x >= 0 else -2 * x - 1, 13) for x in block)
    bits += rice(4, 2)
    bits += "0" * (-len(bits) % 32)
    return b"ajkg\x02" + int(bits, 2).to_bytes(len(bits) // 8)


def test_sphere_with_embedded_shorten_as_tidigits_ships(tmp_path):
    samples = (tone(8000, 0.512) * 2**14).astype(np.int16)
    fields = "channel_count -i 1\nsample_count -i 4096\nsample_rate -i 8000\nsample_n_bytes -i 2\n"
    coding = "sample_byte_format -s2 01\nsample_coding -s26 pcm,embedded-shorten-v2.00\n"
    header = f"NIST_1A\n   1024\n{fields}{coding}end_head\n"
    (tmp_path / "1a.wav").write_bytes(header.encode().ljust(1024) + shorten(samples))
    np.testing.assert_array_equal(read_audio(tmp_path / "1a.wav")[0] * 2**15, samples)


def test_reading_in_blocks_changes_nothing(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "long.flac", np.c_[tone(44_100), tone(44_100) / 2], 44_100)
    whole, _ = read_audio(tmp_path / "long.flac", 8000)
    monkeypatch.setattr("union_torch.data.decoders.BLOCK_SAMPLES", 1000)
    np.testing.assert_allclose(read_audio(tmp_path / "long.flac", 8000)[0], whole, atol=1e-6)
    np.testing.assert_allclose(whole[100:-100], 0.75 * tone(8000)[100:-100], atol=1e-3)
