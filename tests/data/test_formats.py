"""Whatever the ffmpeg program can write is read whole without it, with the samples that it decodes."""

import io
import os
import shutil
import subprocess
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import scipy.signal
import soundfile

from union_torch.data import decoders, read_audio, read_channels

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg") and not os.environ.get("CI"), reason="needs ffmpeg")

# A suffix, a container, a codec, and any more arguments.
FORMATS = """
    wav wav pcm_s16le, wav wav pcm_u8, wav wav pcm_s24le -ac 2, wav wav pcm_f32le, wav wav pcm_mulaw, wav wav pcm_alaw,
    wav wav pcm_s16le -rf64 always, wav wav adpcm_ima_wav, wav wav adpcm_ms, wav wav libgsm_ms -ar 8000,
    wav wav g726 -ar 8000, wav wav g722, wav wav libmp3lame, w64 w64 pcm_s16le, aiff aiff pcm_s16be, au au pcm_mulaw,
    caf caf pcm_s16le, caf caf alac, voc voc pcm_s16le, flac flac flac, flac flac flac -ac 2 -sample_fmt s32,
    mp3 mp3 libmp3lame, mp3 mp3 libmp3lame -q:a 4 -ar 44100, mp2 mp2 mp2, ogg ogg libvorbis, oga ogg flac,
    opus ogg libopus -b:a 12k, spx ogg libspeex, webm webm libopus, webm webm libvorbis, mka matroska flac,
    aac adts aac, m4a ipod aac, m4a ipod alac, 3gp 3gp aac, mp4 mp4 libopus, mov mov pcm_s16le, wma asf wmav2,
    ac3 ac3 ac3 -ar 32000, eac3 eac3 eac3 -ar 32000, ts mpegts aac, flv flv nellymoser, avi avi pcm_s16le,
    nut nut pcm_s16le, wv wv wavpack, tta tta tta, ra rm real_144 -ar 8000, gsm gsm libgsm -ar 8000, g722 g722 g722,
    tco g723_1 g723_1 -ar 8000, sbc sbc sbc
"""
ROWS = [row.split() for row in FORMATS.split(",")]
DIFFERENT = ("adpcm_ima_wav", "libopus", "libvorbis", "wmav2")  # From one version of FFmpeg to another.
# ffmpeg finds no length in these, and a cut through a frame may leave no trace.
ENDLESS = ("g722", "gsm", "g723_1", "sbc", "mp2", "adts", "ac3", "eac3", "mpegts", "nut", "voc", "rm")


def ffmpeg(*arguments, check=True):
    return subprocess.run(
        ["ffmpeg", "-v", "quiet", "-y", *map(str, arguments)], capture_output=True, check=check
    ).stdout


def decoded_by_ffmpeg(path):
    data = ffmpeg("-i", path, "-c:a", "pcm_f32be", "-f", "au", "-", check=False)
    if len(data) <= 32:
        return None
    _, offset, _, _, rate, channels = np.frombuffer(data[:24], ">u4")
    return np.frombuffer(data[offset:], ">f4").astype(np.float32).reshape(-1, channels).T, rate


def read(source, **options):
    with warnings.catch_warnings(record=True) as caught, mock.patch.dict(os.environ, PATH=""):
        warnings.simplefilter("always")
        return *read_channels(source, **options), [str(warning.message) for warning in caught]


def assert_same(found, expected):
    assert (found[0].shape, found[1]) == (expected[0].shape, expected[1])
    np.testing.assert_allclose(found[0], expected[0], atol=1e-4)


def assert_like_ffmpegs(found, expected):
    """The program is of another version than PyAV's library. They may trim a codec's delay or round otherwise."""
    (ours, rate), theirs = found[:2], expected[0]
    if (rate, expected[1]) == (16_000, 48_000):  # It gives all Opus at this rate, whatever was recorded.
        ours, rate = scipy.signal.resample_poly(ours, 3, 1, axis=1), 48_000
    assert (len(ours), rate) == (len(theirs), expected[1])
    assert abs(ours.shape[1] - theirs.shape[1]) < 0.14 * rate
    start = min(ours.shape[1], theirs.shape[1]) // 6
    middle = theirs[:, start : 2 * start]
    lag = scipy.signal.correlate(ours[0, : 3 * start], middle[0], "valid").argmax()
    assert abs(lag - start) < 0.07 * rate
    assert (ours[:, lag : lag + start] - middle).std() < middle.std() / 20


@pytest.fixture(scope="module")
def utterance(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("formats") / "speech.wav"
    soundfile.write(path, max((row.read(16_000) for row in rows), key=len), 16_000)
    return path


@pytest.mark.parametrize("row", ROWS, ids=" ".join)
def test_every_format_whole_piped_joined_and_cut_short(utterance, tmp_path, row):
    suffix, container, codec, *more = row
    encode = "-i", utterance, "-c:a", codec, *more, "-f", container
    whole, piped, joined, cut = (tmp_path / f"{name}.{suffix}" for name in ("whole", "piped", "joined", "cut"))
    fragmented = ("-movflags", "empty_moov") if container in ("ipod", "3gp", "mp4", "mov") else ()
    with ThreadPoolExecutor(2) as pool:
        _, stream = pool.map(lambda end: ffmpeg(*encode, *end, check=False), [[whole], [*fragmented, "-"]])
    piped.write_bytes(stream)
    joined.write_bytes(whole.read_bytes() * 2)
    cut.write_bytes(whole.read_bytes()[: whole.stat().st_size * 6 // 10 | 1])

    expected, found = decoded_by_ffmpeg(whole), read(whole)
    if codec in DIFFERENT:
        assert_like_ffmpegs(found, expected)
    else:
        assert_same(found, expected)
    assert found[2] == []
    expected = found
    samples = found[0].shape[1]

    if (theirs := decoded_by_ffmpeg(piped)) is not None:  # Some containers cannot be written to a pipe.
        assert_like_ffmpegs(read(piped), theirs)

    ours, theirs = read(joined), decoded_by_ffmpeg(joined)
    if "2 files joined" in "".join(ours[2]):  # Here ffmpeg would stop after the first, or play the second's header.
        assert_same(ours, (np.tile(expected[0], 2), expected[1]))
    else:
        assert_like_ffmpegs(ours, theirs)
        assert ours[0].shape[1] > 1.9 * samples or ours[2]

    try:
        ours, theirs = read(cut), decoded_by_ffmpeg(cut)
    except ValueError as error:
        assert str(error).startswith(str(cut))  # noqa: PT017
        assert decoded_by_ffmpeg(cut) is None
    else:
        assert container in ENDLESS or any(str(cut) in message for message in ours[2])
        assert ours[0].shape[1] / ours[1] >= theirs[0].shape[1] / theirs[1] - 0.07
        np.testing.assert_allclose(ours[0][:, : samples // 3], expected[0][:, : samples // 3], atol=1e-4)


@pytest.mark.parametrize("container", ["wav", "aiff", "au", "w64", "caf", "rf64", "flac"])
def test_a_header_that_understates_the_length_is_not_believed(utterance, tmp_path, container):
    samples, rate = soundfile.read(utterance, dtype="float32")
    files = []
    for part in (samples[:8192], samples):
        soundfile.write(file := io.BytesIO(), part, rate, "PCM_16", format=container)
        files.append(file.getvalue())
    header = 26 if container == "flac" else len(files[1]) - 2 * len(samples)
    first = 18 if container == "flac" else 0
    (tmp_path / "short").write_bytes(files[1][:first] + files[0][first:header] + files[1][header:])
    found, _, messages = read(tmp_path / "short")
    np.testing.assert_array_equal(found[0], samples)
    assert container == "flac" or "short declares" in messages[0]


def test_tags_after_the_audio_are_not_sound(utterance, tmp_path):
    for tail in (b"LIST\x05\0\0\0INFOx\0id3 \x02\0\0\0ab", b"TAG" + bytes(125), b"ID3\x03" + bytes(300), bytes(100)):
        (tmp_path / "tagged.wav").write_bytes(utterance.read_bytes() + tail)
        assert_same(found := read(tmp_path / "tagged.wav"), read(utterance))
        assert found[2] == []


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "opus", "m4a"])
def test_parts_of_a_compressed_file_are_those_of_one_whole_decode(utterance, tmp_path, capfd, monkeypatch, suffix):
    ffmpeg("-i", utterance, path := tmp_path / f"speech.{suffix}")
    (whole, rate), runs, decode = read_audio(path), [], decoders._compressed
    monkeypatch.setattr(decoders, "_compressed", lambda *arguments: runs.append(1) or decode(*arguments))
    for start, end in np.sort(np.random.default_rng(0).uniform(0, len(whole) / rate, (30, 2))):
        np.testing.assert_array_equal(
            read_audio(path, start=start, end=end)[0], whole[round(start * rate) : round(end * rate)]
        )
    assert (len(runs), capfd.readouterr().err) == (1, "")
    ffmpeg("-i", utterance, "-af", "areverse", path)
    np.testing.assert_array_equal(read_audio(path, start=1)[0], read_audio(path)[0][rate:])


@pytest.mark.parametrize("suffix", ["flac", "m4a"])
def test_pipes_and_objects_read_as_the_file_does(utterance, tmp_path, monkeypatch, suffix):
    ffmpeg("-i", utterance, path := tmp_path / f"speech.{suffix}")
    data, expected = path.read_bytes(), read(path, start=0.5)
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[data], daemon=True).start()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    (written := io.BytesIO()).write(data)
    with path.open("rb") as file:
        for source in (tmp_path / "pipe", "-", data, written, file, file):
            assert_same(read(source, start=0.5), expected)
    with path.open() as text, pytest.raises(ValueError, match="open it in binary mode"):
        read_audio(text)


def test_the_sound_of_a_video_and_a_video_with_none(utterance, tmp_path):
    picture = "-f", "lavfi", "-i", "color=size=32x32:duration=9"
    ffmpeg(*picture, "-i", utterance, tmp_path / "clip.mp4")
    ffmpeg(*picture, tmp_path / "mute.mp4")
    ffmpeg("-i", utterance, "-map", "0", "-map", "0", tmp_path / "two.mka")
    assert_same(found := read(tmp_path / "clip.mp4"), decoded_by_ffmpeg(tmp_path / "clip.mp4"))
    assert found[2] == []
    with pytest.raises(ValueError, match="has 2 sound tracks, and all but one would go unheard"):
        read_audio(tmp_path / "two.mka")
    languages = "-metadata:s:a:0", "language=eng", "-metadata:s:a:1", "language=deu"
    ffmpeg("-i", utterance, "-map", "0", "-map", "0", *languages, tmp_path / "dubbed.m4a")
    assert "in several languages" in read(tmp_path / "dubbed.m4a")[2][0]
    with pytest.raises(ValueError, match=r"mute\.mp4 cannot be read as audio: it has no sound track"):
        read_audio(tmp_path / "mute.mp4")


def test_a_name_or_a_content_leads_the_decoder_nowhere_else(utterance, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ffmpeg("-i", utterance, "other.aac")
    for name in ("-version", "concat:other.aac|other.aac", "pipe:0", "a%d.png", "x.m3u8"):
        assert_same(read(shutil.copy("other.aac", name)), read("other.aac"))
    playlists = [
        f"#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:9,\n{tmp_path}/other.aac\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile other.aac\n",
    ]
    for playlist in playlists:
        (tmp_path / "list.mp3").write_text(playlist)
        with pytest.raises(ValueError, match=r"list\.mp3 cannot be read as audio"):
            read_audio("list.mp3")


@pytest.mark.parametrize(("suffix", "codec"), [("mp4", "aac"), ("mkv", "flac"), ("webm", "libopus"), ("ts", "mp2")])
def test_sound_that_starts_late_or_has_a_gap_keeps_the_clock_of_its_video(tmp_path, suffix, codec):
    beeps = np.zeros(48_000 * 3, np.float32)
    for second in (0.5, 2.5):
        beeps[round(48_000 * second) :][:4800] = np.sin(np.arange(4800) / 9) / 2
    soundfile.write(tmp_path / "beeps.wav", beeps, 48_000)
    picture = "-f", "lavfi", "-i", "color=size=32x32:duration=13:rate=5"
    late_with_a_gap = "-af", "asetpts='PTS+(4+5*gte(T,1.5))/TB'"
    ffmpeg(*picture, "-i", tmp_path / "beeps.wav", *late_with_a_gap, "-c:a", codec, path := tmp_path / f"a.{suffix}")
    (sound,), rate, messages = read(path)
    loud = np.flatnonzero(np.abs(sound) > 0.25) / rate
    assert [loud[0], loud[loud > 6][0]] == pytest.approx([4.5, 11.5], abs=0.06)
    assert messages == []
    assert np.abs(read(path, start=11.4, end=11.7)[0]).max() > 0.25


def test_a_stream_whose_rate_and_channels_change_keeps_its_first(utterance, tmp_path):
    parts = [
        ffmpeg("-i", utterance, "-ar", rate, "-ac", count, "-f", "adts", "-")
        for rate, count in [(16_000, 1), (32_000, 2)]
    ]
    found, rate, _ = read(b"".join(parts))
    assert (len(found), rate) == (1, 16_000)
    assert found.shape[1] == pytest.approx(2 * soundfile.info(utterance).frames, abs=4096)


def test_any_damage_gives_samples_or_an_error_that_names_the_file(utterance, tmp_path):
    rng = np.random.default_rng(0)
    for suffix in ("m4a", "mp3", "opus", "webm", "flac", "ts", "wma"):
        ffmpeg("-i", utterance, "-t", 1, path := tmp_path / f"speech.{suffix}")
        whole = np.frombuffer(path.read_bytes(), np.uint8)
        for _ in range(25):
            damaged = whole.copy()
            damaged[rng.integers(len(whole), size=8)] = rng.integers(256, size=8)
            path.write_bytes(damaged.tobytes())
            try:
                assert read(path)[0].size
            except ValueError as error:
                assert str(path) in str(error)  # noqa: PT017
                assert str(path) in str(error)  # noqa: PT017


@pytest.mark.parametrize("rate", [8000, 16_000, 48_000])
def test_opus_keeps_the_top_of_the_band_that_it_was_recorded_in(tmp_path, rate):
    path = tmp_path / "hiss.opus"
    soundfile.write(path, np.random.default_rng(0).normal(0, 0.1, 2 * rate), rate, format="OGG", subtype="OPUS")
    (found, found_rate), expected = read_audio(path), soundfile.read(path)[0]
    assert (found_rate, len(found)) == (rate, len(expected))
    bands = [np.square(abs(np.fft.rfft(sound)))[1:].reshape(50, -1).sum(1) + 1 for sound in (found, expected)]
    assert abs(10 * np.log10(bands[0] / bands[1])).max() < 1
