import json

import numpy as np
import pytest
import soundfile

from tests.helpers import in_a_row, listen, said
from union_torch.cli import main
from union_torch.data import read_audio
from union_torch.systems.words.judging.scenes import RecordingReader

pytestmark = [pytest.mark.xdist_group("phrases"), pytest.mark.usefixtures("hub")]
RATE = 16_000
WAKE, ORDER = "hey computer", "play some music"


@pytest.fixture(scope="module")
def planted(real_data, reading):
    """Reading with a real wake phrase every ten seconds, and the second at which each recording of it starts."""
    clips = [read_audio(path, RATE)[0] for path in sorted((real_data / "wake-words/amelia").iterdir())[::12]]
    parts = [
        own for at, clip in enumerate(clips) for own in (reading[at * 8 * RATE :][: 8 * RATE], 0.05 * clip / clip.std())
    ]
    return np.concatenate(parts), np.cumsum(list(map(len, parts))).reshape(-1, 2) / RATE


def test_a_wake_phrase_is_found_in_reading_by_a_file_and_a_stream(english, planted):
    sound, spans = planted
    found = english.spot(sound, RATE, words=["amelia", "alexa"])
    places = [int(np.flatnonzero((spans[:, 0] - 0.1 < own.start) & (own.end < spans[:, 1] + 0.1))[0]) for own in found]
    assert len(set(places)) == len(places) >= len(spans) - 1
    assert all(own.text == "amelia" and 0.9 < own.confidence <= 1 for own in found)
    stream, sound = (
        english.stream(RATE, words=["amelia", "alexa"], spot=True),
        sound[: round(spans[2, 1] + 1) * RATE],
    )
    live = listen(stream, sound, 1600)
    assert [own.end for own, _ in live] == pytest.approx([own.end for own in found[:3]], abs=0.15)
    assert all(at / RATE - own.end < 0.8 for own, at in live)
    assert [own for own, _ in listen(stream, sound, 50_001)] == [own for own, _ in live]


def test_more_false_alarms_only_add_results(english, reading):
    few, many = (english.spot(reading, RATE, words="bed,cat,go,down", false_alarms=own) for own in (1, 5000))
    assert len(few) <= 1 < 10 < len(many)
    assert all(own in many for own in few)


@pytest.mark.parametrize("before", [28.9, 29.45, 29.6, 29.75, 30.1])
def test_a_phrase_across_two_windows_is_found_once(english, before):
    (found,) = english.spot(in_a_row(before, said(WAKE), 4), RATE, words=WAKE)
    assert found.start == pytest.approx(before, abs=0.1)


def test_a_grammar_is_spotted_with_its_tags(english, reading):
    sound = in_a_row(reading[: 3 * RATE], said("set a timer for twenty five minutes"), reading[5 * RATE : 8 * RATE])
    (found,) = english.spot(sound, RATE, grammar="public <a> = set a timer for (1..60) {count} minutes;")
    assert (found.slots[0].value, found.start) == (25, pytest.approx(3, abs=0.15))


def test_a_model_of_whole_words_spots_its_own_strings(recognizer, rows):
    long = [row for row in rows if len(row.text.split()) > 3][:3]
    sound = np.concatenate([np.pad(row.read(8000), 8000) for row in long])
    texts = [row.text for row in long]
    assert [own.text for own in recognizer.spot(sound, 8000, words=texts)] == texts
    assert " ".join(own.text for own in recognizer.spot(sound, 8000, false_alarms=100)) == " ".join(texts)


def test_a_long_file_is_never_held_whole(english, tmp_path, monkeypatch):
    soundfile.write(tmp_path / "long.wav", np.tile(in_a_row(said(WAKE), 59), 10), RATE)
    held, read = [], RecordingReader.read
    monkeypatch.setattr(
        RecordingReader, "read", lambda reader, *span: (read(reader, *span), held.append(reader._held[0].shape[1]))[0]
    )
    assert len(english.spot(tmp_path / "long.wav", words=WAKE)) == 10
    assert max(held) < 120 * RATE


def test_a_wake_phrase_opens_a_few_seconds_for_one_command(english):
    wake, order, stream = (
        said(WAKE),
        said(ORDER),
        english.stream(RATE, words=[ORDER, "stop"], wake=WAKE, wake_seconds=2),
    )
    scenes = [
        ((order,), 0),
        ((wake, order), 1),
        ((wake, 1.2, order, 1, order), 1),
        ((wake, 1.5, wake, 1.5, order), 1),
        ((wake, 3, order), 0),
        ((wake, 0.5, order, 1, wake, 0.5, order), 2),
    ]
    for parts, count in scenes:
        for size, after in ((1600, 1), (100_000, 0.1)):
            found = listen(stream, in_a_row(0.5, *parts, after), size)
            assert [own.text for own, _ in found if own.words] == [ORDER] * count, (len(parts), size)
    assert not stream.awake
    stream.accept(in_a_row(wake, 1))
    assert stream.awake
    stream.accept(in_a_row(2))
    assert not stream.awake


def test_the_command_line(tmp_path, capsys, monkeypatch):
    soundfile.write(path := tmp_path / "a.wav", in_a_row(1, said(WAKE), 0.6, said(ORDER), 1), RATE)
    assert main(["spot", "english", str(tmp_path / "none.wav"), str(path), "--words", f"{WAKE},{ORDER}"]) == 1
    out, err = capsys.readouterr()
    assert [line.split("\t")[3] for line in out.splitlines()] == [WAKE, ORDER]
    assert "none.wav" in err
    assert main(["spot", "english", str(path), "--words", WAKE, "--json", "--false-alarms", "0.5"]) == 0
    assert json.loads(capsys.readouterr().out)["start"] == pytest.approx(1, abs=0.1)
    assert main(["spot", "english", str(path)]) == 1
    assert "give --words" in capsys.readouterr().err
    for options, expected in ((["--spot", "--words", WAKE], WAKE), (["--wake", WAKE, "--words", ORDER], ORDER)):
        with path.open() as stdin:
            monkeypatch.setattr("sys.stdin", stdin)
            assert main(["listen", "english", "--pause", "0.3", *options]) == 0
        assert capsys.readouterr().out == f"{expected}\n"
