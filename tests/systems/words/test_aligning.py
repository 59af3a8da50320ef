import json
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from praatio.textgrid import openTextgrid

from tests.helpers import in_a_row, said
from union_torch.cli import main
from union_torch.spoken.markup import plain_lines
from union_torch.systems import Recognition, Word, subtitles
from union_torch.systems.words.aligning import aligner

pytestmark = [pytest.mark.xdist_group("phrases"), pytest.mark.usefixtures("hub")]
RATE = 16_000
TEXT = 'Set the "timer" for 25 minutes.'


@pytest.fixture(scope="module")
def order():
    return in_a_row(0.5, said("set the timer for twenty five minutes"), 0.5)


def test_words_are_as_written_and_their_phones_fill_them(english, order):
    result = english.align(order, TEXT, RATE)
    assert (result.text, result.missing, result.extra, result.seconds) == (TEXT, (), (), len(order) / RATE)
    assert [phone.text for phone in result.words[2].phones] == ["T", "AY", "M", "ER"]
    for word in result.words:
        assert (word.phones[0].start, word.phones[-1].end) == (word.start, word.end)
    assert all(one.start < one.end <= other.start for one, other in pairwise(result.phones))
    forced = english.recognize(order, RATE, words=[TEXT]).words
    assert [word.start for word in result.words] == [word.start for word in forced if word.word != "five"]


@pytest.mark.parametrize("between", ["\n", " "])
def test_sentences_that_either_side_lacks_are_marked(english, sentences, between):
    unwritten, unsaid = (0, 9, 10, 23), (1, 13, 22)
    sounds = [sound[: len(sound) * (at not in unsaid)] for at, (sound, _) in enumerate(sentences)]
    text = between.join(text for at, (_, text) in enumerate(sentences) if at not in unwritten)
    result, starts = english.align(np.concatenate(sounds), text, RATE), np.cumsum([0, *map(len, sounds)]) / RATE
    assert starts[-1] > 120
    assert [own.text for own in result.missing] == [sentences[at][1] for at in unsaid]
    assert {at for at in range(24) for _, a, b in result.extra if a < starts[at : at + 2].mean() < b} - {*unsaid} == {
        *unwritten
    }
    alone = [
        starts[at] + word.start
        for at, (sound, text) in enumerate(sentences)
        if at not in (*unwritten, *unsaid)
        for word in english.recognize(sound, RATE, words=[text]).words
    ]
    assert np.mean(abs(np.array([word.start for word in result.words]) - alone) <= 0.05) >= 0.98


def test_pages_that_were_not_read_are_passed_over_in_graphs_of_bounded_size(english, sentences, monkeypatch):
    sizes, search = [], aligner.decoding.BeamSearch
    monkeypatch.setattr(aligner.decoding, "BeamSearch", lambda graph: sizes.append(graph.num_states) or search(graph))
    pages = " ".join(np.random.default_rng(0).choice(" ".join(text for _, text in sentences[8:]).split(), 1500))
    texts = [text for _, text in sentences[:6]]
    result = english.align(
        np.concatenate([sound for sound, _ in sentences[:6]]),
        "\n".join([*texts[:2], pages, *texts[2:], pages * 9]),
        RATE,
    )
    assert result.text == " ".join(texts)
    assert max(sizes) < 20_000


def test_words_far_apart_and_a_word_that_cannot_be_said(english):
    sound = in_a_row(40, said("yes"), 50, said("call Benjamin tomorrow"), 30)
    with pytest.warns(UserWarning, match="cannot say '\u672c'"):
        result = english.align(sound, "Yes.\ncall \u672c tomorrow", RATE)
    assert [round(word.start) for word in result.words[:2]] == [40, 90]
    assert (result.words[2].confidence, result.words[2].phones, result.missing) == (0, (), ())
    assert result.words[2].end - result.words[2].start > 0.3


FIRST, SECOND = 'Set the "timer"', "for 25 minutes."
MARKED_UP = {
    "SRT": f"1\r\n00:00:00,500 --> 00:00:01,200\r\n{{\\an8}}<i>{FIRST}</i>\r\n\r\n"
    f"2\r\n00:00:01,200 --> 00:00:03,000\r\n- {SECOND}",
    "VTT": "WEBVTT - a timer\nKind: captions\n\nNOTE for later\n\nintro\n00:00.500 --> 00:01.200 align:start\n"
    f"<v Ana>Set<00:00:00.700><c> the</c> &quot;timer&quot;\n\n00:01.200 --> 00:03.000\n{SECOND}",
    "Markdown": '# Set the\n=======\n> **"timer"** _for_\n\n---\n'
    "1. [25](https://example.org/a) `minutes.` ![A clock](a.png)",
    "stamps": f"[00:00:00] {FIRST} (0:01) {SECOND}",
    "stamps at the start": f"0:00 {FIRST}\n0:01\n{SECOND}",
    "Whisper's": f"[00:00.000 --> 00:01.200]  {FIRST}\n[00:01.200 --> 00:03.000]  {SECOND}",
}


@pytest.mark.parametrize("form", MARKED_UP)
def test_markup_and_times_change_nothing(english, order, form):
    assert english.align(order, MARKED_UP[form], RATE) == english.align(order, TEXT, RATE)


def test_a_number_that_begins_a_line_is_a_word_unless_it_counts_the_items():
    lines = plain_lines("It was\n1984. Then\n1. this\n2) that\n7. Too")
    assert lines == ["It was", "1984. Then", "this", "that", "7. Too"]


def test_our_own_subtitles_give_their_text_back():
    words = "7:30 is when AT&T <3 x<y {a} 12 a\\b".split()  # noqa: SIM905
    result = Recognition(tuple(Word(word, 2 * at, 2 * at + 1) for at, word in enumerate(words)), 0)
    for kind in ("srt", "vtt"):
        assert plain_lines(subtitles(result, kind)) == words


@pytest.mark.filterwarnings("ignore:the model cannot say")
@pytest.mark.parametrize("odd", ["3..2..1", "1..100000", "https://example.org/" + "a1/" * 200, "\u2665", "1.2.3.4" * 5])
def test_what_cannot_be_read_is_marked_and_the_rest_is_aligned(english, order, odd):
    result = english.align(order, f"{TEXT}\nSee {odd} for more", RATE)
    assert result.text == TEXT
    assert "".join(result.missing[0].text.split()) == f"See{odd}formore"


def test_the_transcript_of_another_recording_is_refused_after_few_wide_searches(english, sentences, monkeypatch):
    wide, elsewhere = [], aligner.Aligner._elsewhere
    monkeypatch.setattr(aligner.Aligner, "_elsewhere", lambda *arguments: wide.append(1) or elsewhere(*arguments))
    other = " ".join(np.random.default_rng(0).choice(" ".join(text for _, text in sentences).split(), 900))
    with pytest.raises(ValueError, match="the transcript does not match"):
        english.align(np.concatenate([sound for sound, _ in sentences]), other, RATE)
    assert len(wide) <= 4  # Of its nine windows or more.


def test_a_model_of_whole_words_aligns(recognizer, rows):
    result = recognizer.align(rows[0], rows[0].text)
    assert [word.start for word in result.words] == pytest.approx(
        [word.start for word in recognizer.recognize(rows[0]).words], abs=0.05
    )


def test_bad_input_is_named(english, order):
    for arguments, options, message in (
        ((" \n", RATE), {}, "no words that this model can say"),
        ((RATE, TEXT), {}, "sample_rate comes after it"),
        ((TEXT, RATE), {"words": "yes"}, "takes no words"),
    ):
        with pytest.raises(ValueError, match=message):
            english.align(order, *arguments, **options)


def test_the_command_line_writes_each_format(order, tmp_path, capsys):
    soundfile.write(
        audio := tmp_path / "a.wav", np.r_[order, in_a_row(said("nobody wrote these words down"), 0.3)], RATE
    )
    (text := tmp_path / "a.txt").write_text(f"This <b>sentence</b> was never spoken aloud.\r\n{TEXT}", "utf-16")

    def written(kind):
        assert main(["align", "english", str(audio), str(text), "--format", kind, "--out", str(tmp_path / kind)]) == 0
        return (tmp_path / kind).read_text()

    found = json.loads(written("json"))
    assert "this was not said: This sentence was never" in capsys.readouterr().err
    assert [word["word"] for word in found["words"]] == TEXT.split()
    assert written("srt").splitlines()[2] == written("vtt").splitlines()[4] == TEXT
    assert written("ctm").splitlines()[0].split()[2::2] == [f"{found['words'][0]['start']:.3f}", "Set"]
    written("textgrid")
    tiers = openTextgrid(str(tmp_path / "textgrid"), includeEmptyIntervals=False)
    assert list(map(tuple, tiers.getTier("words").entries)) == [
        (own["start"], own["end"], own["word"]) for own in found["words"]
    ]
    assert [own.label for own in tiers.getTier("phones").entries][:3] == ["S", "EH", "T"]
    assert [own.label for own in tiers.getTier("missing").entries] == [own["text"] for own in found["missing"]]
    assert [own.start for own in tiers.getTier("extra").entries] == pytest.approx([len(order) / RATE], abs=0.15)
    text.write_text("Penguins juggle marshmallows")
    assert main(["align", "english", str(audio), str(text)]) == 1
    assert "no words of" in capsys.readouterr().err
