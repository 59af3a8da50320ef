import json
import shutil

import jiwer
import numpy as np
import pytest
import torch

from union_torch import load
from union_torch.cli import main
from union_torch.data import Noise, read_audio, read_manifest
from union_torch.data.recipes import DIGITS
from union_torch.decoding import Grammar
from union_torch.systems.model.file import BUILT_IN

pytestmark = pytest.mark.xdist_group("real")


def test_it_is_small_and_survives_a_round_trip(english, rows, tmp_path):
    assert BUILT_IN["english"].stat().st_size < 10_000_000
    english.save(tmp_path / "copy")
    options = {"grammar": Grammar.loop(DIGITS), "n_best": 2}
    assert load(tmp_path / "copy").recognize(rows[0], **options) == english.recognize(rows[0], **options)


def test_the_first_use(rows, capsys):
    phrases = f"yes,no,call home,{rows[0].text}"
    assert main(["recognize", "english", str(rows[0].audio), "--words", phrases, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["text"] == rows[0].text
    assert main(["recognize", "english", str(rows[0].audio)]) == 1
    assert "give --words" in capsys.readouterr().err


def test_a_word_is_given_guessed_or_refused(english, rows, tmp_path, monkeypatch):
    first, rest = rows[0].text.split(" ", 1)
    (tmp_path / "mine.dict").write_text(f"ZQX  {' '.join(english.phones.dictionary[first][0])}\n")
    result = english.recognize(rows[0], words=[f"stop {rest}", f"zqx {rest}"], dictionary=tmp_path / "mine.dict")
    assert result.text == f"zqx {rest}"
    if shutil.which("espeak-ng"):
        with pytest.warns(UserWarning, match="'frappuccino' is not in the dictionary.* F R AE P"):
            assert english.recognize(rows[0], words=["frappuccino", rows[0].text]).text == rows[0].text
    monkeypatch.setenv("PATH", "")
    with pytest.raises(ValueError, match="line 2: unknown word 'kitchenn'; did you mean 'kitchen'"):
        english.recognize(rows[0], grammar="#JSGF V1.0; grammar g;\npublic <s> = lights kitchenn;")


def test_damaged_phones_are_named(english, tmp_path):
    from union_torch.systems.model.file import read_model, write_model

    english.save(tmp_path / "model")
    config, metadata, tensors = read_model(tmp_path / "model")
    metadata["config"] = config.to_dict()
    faults = {"dictionary": (tensors["dictionary"][:999], "cut short"), "tying": (torch.zeros(2, 2), "does not suit")}
    for name, (tensor, message) in faults.items():
        write_model(tmp_path / "damaged", tensors | {name: tensor}, metadata)
        with pytest.raises(ValueError, match=f"not a valid model: its {name}.*{message}"):
            load(tmp_path / "damaged")


def test_new_voices_and_words_clean_and_under_ring_tones(english, real_data):
    folders, noise = (
        sorted((real_data / "speech-commands").iterdir()),
        Noise.parse(str(real_data / "noise/band"), 16_000),
    )
    truths, clean = zip(
        *((f.name, read_audio(path, 16_000)[0]) for f in folders for path in sorted(f.iterdir())[::50]), strict=True
    )
    noisy = [sound + noise.draw(sound, 0, turn, np.random.default_rng(turn)) for turn, sound in enumerate(clean)]
    for sounds, bound in ((clean, 0.94), (noisy, 0.91)):
        results = english.recognize_batch(sounds, 16_000, words=[folder.name for folder in folders])
        assert np.mean([result.text == truth for result, truth in zip(results, truths, strict=True)]) > bound


def test_its_own_lead_over_silence_keeps_words_out_of_sounds(english, real_data):
    clips = [read_audio(path, 16_000)[0] for path in sorted((real_data / "sounds/events").glob("*/3-*"))]
    plain = load("english")
    plain.config = plain.config.replace({"detection.lead_weight": 0.0})
    with_lead, without = (
        sum(bool(result.words) for result in system.recognize_batch(clips, 16_000, words="yes,no,stop,go,up"))
        for system in (english, plain)
    )
    assert with_lead < without


def test_the_beam_changes_no_answer_in_a_large_loop(english, prepared):
    rows = read_manifest(prepared / "an4/words/test.csv")[::13]
    others = [word for word in english.phones.dictionary.words if word.isalpha() and len(word) > 7][::100]
    loop = Grammar.loop([*sorted({word for row in rows for word in row.text.split()}), *others])
    assert english.pipeline(grammar=loop).decision.searches.beam == english.config.search.beam
    pruned, exact = (
        [result.text for result in english.recognize_batch(rows, grammar=loop, beam=beam)] for beam in (None, np.inf)
    )
    assert pruned == exact
    assert jiwer.wer([row.text for row in rows], pruned) < 0.25
