"""Commands in a home: near misses, other talk, and the options of a stream."""

from dataclasses import replace

import numpy as np
import pytest
import soxr

from tests.helpers import in_a_row, listen, said
from union_torch import Recognizer, load
from union_torch.cli import main
from union_torch.data import Utterance, read_audio
from union_torch.data.audio import write_audio
from union_torch.training import adapt

pytestmark = [pytest.mark.xdist_group("phrases"), pytest.mark.usefixtures("hub")]
RATE = 16_000
ORDERS = ["turn on the kitchen lights", "play some music", "what time is it"]


def texts(stream, sound, size=1600):
    return [result.text for result, _ in listen(stream, sound, size) if result.words]


@pytest.mark.parametrize(
    ("spoken", "listed"),
    [
        ("lock the front door", "unlock the front door"),
        ("unlock the front door", "lock the front door"),
        ("turn off the kitchen lights", "turn on the kitchen lights"),
        ("set a timer for ten seconds", "set a timer for ten minutes"),
        ("turn on the kitchen lights", "alexa turn on the kitchen lights"),
        ("turn on the kitchen", "turn on the kitchen lights"),
        ("computer", "computer stop"),
        ("turn on the kitchen lights", "turn on the lights"),
        ("never open the garage", "open the garage"),
        ("set the volume to twenty five", "set the volume to twenty"),
    ],
)
def test_one_wrong_missing_or_invented_word_is_rejected(english, spoken, listed):
    sound = in_a_row(0.5, said(spoken), 1)
    assert english.recognize(sound, RATE, words=[spoken], reject=True).text == spoken
    assert english.recognize(sound, RATE, words=[listed], reject=True).rejected
    assert english.recognize(sound, RATE, words=[listed], reject=False).text == listed
    assert texts(english.stream(RATE, words=[listed], reject=True), sound) == []


@pytest.mark.parametrize(
    ("spoken", "listed"),
    [("set it to fifteen", "set it to fifty"), ("unlock the door", "lock the door"), ("increase it", "decrease it")],
)
def test_an_opposite_is_listened_for_though_no_phrase_has_it(english, spoken, listed):
    sound = in_a_row(0.5, said(spoken), 1)
    wrong = english.recognize(sound, RATE, words=[listed], reject=False)
    assert wrong.confidence < 0.05
    assert min(wrong.words, key=lambda word: word.confidence).word not in spoken.split()
    assert [own.text for own in english.spot(sound, RATE, words=[spoken])] == [spoken]
    assert english.spot(sound, RATE, words=[listed]) == []
    alone, both = (english.recognize(sound, RATE, words=own) for own in ([spoken], [spoken, listed]))
    assert 0.9 * both.confidence < alone.confidence <= both.confidence


def test_a_slot_is_as_sure_as_its_own_words(english):
    grammar = "public <a> = call (mother | father) {who} (tomorrow | today) {when};"
    who, when = english.recognize(in_a_row(0.5, said("call Benjamin tomorrow"), 0.5), RATE, grammar=grammar).slots
    assert who.confidence < 0.2 < 0.6 < when.confidence


def test_a_stored_model_rejects_one_wrong_word(recognizer, rows):
    wrong = {"one": "six", "six": "one"}
    changed = [" ".join([wrong.get(first, "six"), *rest]) for first, *rest in (row.text.split() for row in rows)]
    found = [recognizer.recognize(row, words=[text], reject=True) for row, text in zip(rows, changed, strict=True)]
    assert np.mean([result.rejected for result in found]) >= 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"grammar": f"public <a> = <GARBAGE> ({' | '.join(ORDERS)});"},
        {"grammar": f"public <a> = [unk] ({' | '.join(ORDERS)}) [unk]*;", "n_best": 2},
        {"words": [f"[unk] {order}" for order in ORDERS], "scoring": "duration"},
    ],
)
def test_a_grammar_can_name_any_speech(english, reading, options):
    for talk in (reading[RATE : 2 * RATE], 0):
        result = english.recognize(in_a_row(talk, said(ORDERS[1]), 0.5), RATE, reject=True, **options)
        assert (result.text, result.written) == (ORDERS[1], ORDERS[1])
        assert result.start == pytest.approx(np.ndim(talk), abs=0.15)


def test_any_speech_can_be_the_whole_answer_or_fill_a_tag(english, reading):
    assert english.recognize(reading[: 3 * RATE], RATE, words=[*ORDERS, "[unk]"]).text == ""
    assert english.recognize(in_a_row(said(ORDERS[0])), RATE, words=[*ORDERS, "[unk]"]).text == ORDERS[0]
    sound = in_a_row(name := said("remember"), reading[RATE : 3 * RATE], 1.6)
    stream = english.stream(RATE, grammar="public <a> = remember <GARBAGE> {note};")
    (result,) = stream.accept(sound) + stream.finish()
    assert (result.text, result.tags, result.slots[0].text) == ("remember", ("note",), "[unk]")
    assert result.slots[0].start == pytest.approx(len(name) / RATE, abs=0.3)


def test_a_grammar_or_a_model_keeps_its_own_meaning_of_those_names(english, recognizer):
    grammar = "<GARBAGE> = play; public <a> = <GARBAGE> some music;"
    assert english.recognize(in_a_row(said(ORDERS[1])), RATE, grammar=grammar).text == ORDERS[1]
    own = Recognizer(recognizer.config.replace({"text.normalize": False}), ["[unk]", "yes"])
    assert own.pipeline(words="[unk] yes").decision.judge.any_speech is None


def test_with_no_options_a_reading_gives_no_command_unless_a_choice_is_forced(english, reading, tmp_path, capsys):
    pieces = np.split(reading[: 30 * RATE], 6)
    results = english.recognize_batch(pieces, RATE, words=ORDERS)
    assert {(result.text, result.rejected, result.confidence) for result in results} == {("", True, 0)}
    assert {result.text for result in english.recognize_batch(pieces, RATE, words=ORDERS, reject=False)} <= {*ORDERS}
    sound = in_a_row(*(part for piece in pieces for part in (piece[: 2 * RATE], 1.6)), said(ORDERS[1]), 1)
    assert [result.text for result, _ in listen(english.stream(RATE, words=ORDERS), sound, 1600)] == [ORDERS[1]]
    write_audio(path := tmp_path / "book.wav", pieces[0], RATE)
    for options, texts in (([], [""]), (["--no-reject"], ORDERS), (["--min-confidence", "0"], ORDERS)):
        assert main(["recognize", "english", str(path), "--words", ",".join(ORDERS), *options]) == 0
        assert capsys.readouterr().out.split("\t")[1].strip() in texts


def test_with_no_options_an_opposite_is_not_taken_for_the_command(english):
    assert english.recognize(in_a_row(said("lock the front door")), RATE, words="unlock the front door").text == ""


def test_adapting_leaves_out_talk_that_fits_no_phrase(english, reading, tmp_path):
    write_audio(path := tmp_path / "book.wav", reading[: 5 * RATE], RATE)
    with pytest.raises(ValueError, match="no recording fits"), pytest.warns(UserWarning, match="book.wav fits none"):
        adapt(english, [Utterance(path)], words=ORDERS)


def test_a_command_after_talk_and_a_pause_is_found_unasked(english, reading):
    sound = in_a_row(reading[RATE : 2 * RATE], 0.3, said(ORDERS[2]), 1)
    assert english.recognize(sound, RATE, words=ORDERS, reject=True).text == ORDERS[2]
    assert texts(english.stream(RATE, words=ORDERS, reject=True), sound) == ORDERS[2:]


@pytest.mark.parametrize("below_db", [10, 20, 40])
@pytest.mark.parametrize("reject", [True, False])
def test_a_command_ends_on_time_while_somebody_reads(english, reading, below_db, reject):
    parts = [part for order in ORDERS for part in (3, said(order))]
    sound = in_a_row(*parts, 3)
    sound += reading[: len(sound)] * 10 ** (-below_db / 20)
    stream = english.stream(RATE, words=ORDERS, reject=reject)
    found = [(result, at) for result, at in listen(stream, sound, 1600) if result.words]
    assert [result.text for result, _ in found] == ORDERS
    ends = np.cumsum([3 * RATE + len(own) for own in parts[1::2]])
    assert np.all(np.array([at for _, at in found]) - ends < 0.8 * RATE)
    if (below_db, reject) == (10, True):
        assert [own for own, _ in listen(stream, sound, 37_003) if own.words] == [own for own, _ in found]


def test_a_crowd_in_the_pauses_gives_no_words(recognizer, rows, reading):
    crowd = soxr.resample(reading[: 60 * RATE].reshape(6, -1).sum(0), RATE, 8000)
    sounds = [
        np.pad(speech := row.read(8000), 16_000) + crowd[: len(speech) + 32_000] * speech.std() / crowd.std() / 10**0.5
        for row in rows
    ]

    def right(sounds):
        return sum(
            own.text == row.text for own, row in zip(recognizer.recognize_batch(sounds, 8000), rows, strict=True)
        )

    assert right(sounds) >= right([sound[16_000:-16_000] for sound in sounds]) - 1 >= len(rows) / 2


def test_a_voice_that_trails_off_in_noise_is_no_crowd(recognizer, rows):
    rng, long = np.random.default_rng(0), [row for row in rows if len(row.text.split()) > 2]
    sounds = [np.r_[own[:-6000], own[-6000:] / 4] for own in (row.read(8000) for row in long)]
    sounds = [np.pad(own, 2000) + rng.normal(0, own.std() / 10, len(own) + 4000) for own in sounds]
    pipeline = recognizer.pipeline()
    searches = [pipeline.decision, replace(pipeline.decision, looks_again=False)]
    found, plain = pipeline.decide_each([pipeline.read(own, 8000) for own in sounds], searches)
    assert sum(len(own.words) < len(other.words) for own, other in zip(found, plain, strict=True)) <= 1


def test_two_commands_a_moment_apart_are_two(english):
    sound = in_a_row(0.5, said(ORDERS[0]), 0.3, said(ORDERS[1]), 1)
    assert texts(english.stream(RATE, words=ORDERS), sound) == ORDERS[:2]
    assert [result.text for result in english.spot(sound, RATE, words=ORDERS)] == ORDERS[:2]


def test_a_short_quiet_word_in_noise_is_heard(english, real_data):
    paths = [path for word in ("up", "stop") for path in sorted((real_data / "speech-commands" / word).iterdir())[:20]]
    noise, sounds = read_audio(real_data / "sounds/ambience/coffee-shop.opus", RATE)[0][: 3 * RATE], []
    for speech in (read_audio(path, RATE)[0] for path in paths):
        sounds.append(np.pad(speech, (RATE, 2 * RATE - len(speech))) + noise * speech.std() / noise.std())
    heard, whole = (
        english.recognize_batch(sounds, RATE, words="up,stop,left,yes", detect=own, reject=False)
        for own in (True, False)
    )
    assert sum(bool(own.words) for own in heard) >= 39
    right = [
        sum(own.text == path.parent.name for own, path in zip(found, paths, strict=True)) for found in (heard, whole)
    ]
    assert right[0] >= right[1] >= 20


def test_a_stream_takes_its_pause_and_its_longest_utterance(recognizer, rows):
    first, second = (
        np.trim_zeros(np.where(abs(own) > 0.02 * own.max(), own, 0)) for own in (row.read(8000) for row in rows[:2])
    )
    sound = in_a_row(first, np.zeros(8000), second, np.zeros(32_000))
    assert texts(recognizer.stream(), sound) == [rows[0].text, rows[1].text]
    assert texts(recognizer.stream(pause=1.4), sound) == [f"{rows[0].text} {rows[1].text}"]
    soon, usual = (listen(recognizer.stream(**own), sound, 200)[-1][1] for own in ({"pause": 0.2}, {}))
    assert usual - soon == pytest.approx(0.25 * 8000, abs=600)
    endless = np.concatenate([row.read(8000)[1000:] for row in rows[:6]])
    assert max(own.end - own.start for own, _ in listen(recognizer.stream(longest=3), endless, 800)) <= 3.5


def test_a_running_stream_takes_new_phrases_and_keeps_its_clock(english):
    stream, sound = english.stream(RATE, words=ORDERS[:1], reject=True), in_a_row(0.5, said(ORDERS[1]), 2)
    assert [result.rejected for result in stream.accept(sound)] == [True]
    assert stream.accept(sound[:RATE]) == []
    with pytest.raises(ValueError, match="no public rule"):
        stream.listen_for(grammar="<a> = yes;")
    stream.listen_for(ORDERS[1:])
    (result,) = stream.accept(sound[RATE:])
    assert (result.text, result.start) == (ORDERS[1], pytest.approx(len(sound) / RATE + 0.5, abs=0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pause": 0}, "pause must be from 0.1"),
        ({"longest": float("nan")}, "longest must be from 1"),
        ({"wake": "alexa", "wake_seconds": 0}, "wake_seconds must be above 0"),
        ({"wake": "alexa", "spot": True}, "not both"),
        ({"spot": True, "false_alarms": -1}, "false_alarms must be"),
    ],
)
def test_bad_options_of_a_stream_are_named(english, options, message):
    with pytest.raises(ValueError, match=message):
        english.stream(RATE, words=ORDERS, **options)


def test_a_ctc_network_does_it_all_too(sentences):
    network, (sound, text) = (
        load("hf:facebook/wav2vec2-base-960h"),
        min(sentences, key=lambda own: abs(len(own[0]) - 4 * RATE)),
    )
    words, aligned = text.split(), network.align(sound, text, RATE)
    assert (aligned.text, aligned.missing, aligned.phones) == (text, (), ())
    (found,) = network.spot(sound, RATE, words=[" ".join(words[-4:])])
    assert found.start == pytest.approx(aligned.words[-4].start, abs=0.05)
    assert network.recognize(sound, RATE, words=[f"[unk] {' '.join(words[-4:])}"], reject=True).text == found.text
    assert network.recognize(sound, RATE, words=[f"alexa {text}"], reject=True).rejected
