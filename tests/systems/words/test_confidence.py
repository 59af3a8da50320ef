import json

import numpy as np
import pytest
import torch

from union_torch.cli import main
from union_torch.systems.words.confidence import misfits


def test_misfits_against_a_loop_and_under_any_scale():
    scores, classes = torch.randn(2, 5, 7), torch.randint(7, (2, 3, 5))
    found = misfits(scores, classes)
    for item, path, frame in np.ndindex(2, 3, 5):
        row = scores[item, frame]
        share = (row.max() - row[classes[item, path, frame]]) / (row.max() - row.mean())
        assert float(found[item, path, frame]) == pytest.approx(min(2, float(share)), abs=1e-5)
    torch.testing.assert_close(misfits(9 * scores + torch.randn(2, 5, 1), classes), found)
    torch.testing.assert_close(misfits(torch.cat([scores, torch.full((2, 5, 1), -torch.inf)], -1), classes), found)


@pytest.mark.parametrize(("scoring", "least"), [(None, 0.85), ("segment+adaptive", 0.85), ("posterior", 0.5)])
def test_right_words_are_kept_and_backward_speech_is_rejected(recognizer, rows, scoring, least):
    sounds = [row.read(8000) for row in rows]
    kept = recognizer.recognize_batch(sounds, 8000, scoring=scoring, reject=True)
    assert np.mean([result.text == row.text for result, row in zip(kept, rows, strict=True)]) >= 0.9
    assert all(0 <= part.confidence <= 1 for result in kept for part in (result, *result.words))
    backward = recognizer.recognize_batch([sound[::-1].copy() for sound in sounds], 8000, scoring=scoring, reject=True)
    assert np.mean([not result.words for result in backward]) >= least


def test_a_wrong_word_has_the_least_confidence(recognizer, rows):
    row = max(rows, key=lambda row: len(row.text))
    words = row.text.split()
    words[2] = "six" if words[2] in ("one", "nine", "five") else "one"
    right, wrong = (recognizer.recognize(row, words=[text]) for text in (row.text, " ".join(words)))
    assert np.argmin([word.confidence for word in wrong.words]) == 2
    assert wrong.confidence < right.confidence


def test_the_command_line(digits_model, rows, capsys):
    def answer(*options):
        assert main(["recognize", str(digits_model), str(rows[0].audio), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    other = "six six six" if "six" not in rows[0].text else "one one one"
    forced, rejected = answer("--words", other), answer("--words", other, "--reject")
    assert (forced["text"], rejected["text"], rejected["words"], rejected["rejected"]) == (other, "", [], True)
    assert forced["confidence"] == rejected["confidence"] < 0.1 < answer("--reject")["words"][0]["confidence"]
    assert answer("--words", other, "--min-confidence", "0")["text"] == other
    assert main(["recognize", str(digits_model), str(rows[0].audio), "--min-confidence", "50"]) == 1
    assert "from 0 to 1" in capsys.readouterr().err
