import json

import numpy as np
import pytest
import torch

from union_torch import Config
from union_torch.cli import main
from union_torch.systems.words.judging.calibration import PHONE_NETWORK
from union_torch.systems.words.judging.confidence import PAUSE, Fit, confidences, lead_over_silence, misfits, parts


def test_misfits_against_a_loop_and_under_any_scale():
    scores, classes = torch.randn(2, 5, 7), torch.randint(7, (2, 3, 5))
    found, leads = misfits(scores, classes)
    for item, path, frame in np.ndindex(2, 3, 5):
        row = scores[item, frame]
        share = (row.max() - row[classes[item, path, frame]]) / (row.max() - row.mean())
        assert float(found[item, path, frame]) == pytest.approx(min(2, float(share)), abs=1e-5)
    torch.testing.assert_close(leads, scores.amax(-1) - scores.mean(-1))
    torch.testing.assert_close(misfits(9 * scores + torch.randn(2, 5, 1), classes), (found, 9 * leads))
    torch.testing.assert_close(misfits(torch.cat([scores, torch.full((2, 5, 1), -torch.inf)], -1), classes)[0], found)


def test_the_lead_over_silence_is_that_of_the_scores_in_the_words():
    scores, path = torch.randn(1, 30, 50), torch.randint(49, (30,))
    shares, leads = misfits(scores, torch.stack([path, torch.full((30,), 49)])[None])
    fit, frames = Fit(path.numpy(), shares[0, 0].numpy(), leads[0].numpy(), shares[0, 1].numpy()), np.r_[2:9, 20:30]
    floor = 2 * scores.mean(-1) - scores.amax(-1)  # A misfit stops at 2.
    expected = scores[0, range(30), path].maximum(floor[0]) - scores[0, :, 49].maximum(floor[0])
    assert lead_over_silence(fit, [(0, 2, 9), (1, 20, 30)]) == pytest.approx(expected[frames].mean().item(), abs=1e-5)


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
    forced, rejected = answer("--words", other, "--no-reject"), answer("--words", other, "--reject")
    assert (forced["text"], rejected["text"], rejected["words"], rejected["rejected"]) == (other, "", [], True)
    assert forced["confidence"] == rejected["confidence"] < 0.1 < answer("--reject")["words"][0]["confidence"]
    assert answer("--words", other, "--min-confidence", "0")["text"] == other
    assert main(["recognize", str(digits_model), str(rows[0].audio), "--min-confidence", "50"]) == 1
    assert "from 0 to 1" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(5))
def test_parts_against_a_loop_and_one_bad_part_is_enough(seed):
    rng = np.random.default_rng(seed)
    sizes, pauses = rng.integers(1, 6, 4), rng.integers(0, 3, 5)  # The states of each word, and the pauses around.
    states, spans, pieces = [], [], []
    for word, pause in enumerate(pauses):
        pieces += [(PAUSE, len(states), len(states) + pause)] * bool(pause)
        states += [0] * pause
        first = len(states)
        for pair in range(0, sizes[word], 2) if word < 4 else ():
            own = [
                10 * word + 1 + state
                for state in range(pair, min(pair + 2, sizes[word]))
                for _ in range(rng.integers(1, 4))
            ]
            pieces.append((word, len(states), len(states) + len(own)))
            states += own
        spans += [(7, first, len(states))] * (word < 4)
    fit = Fit(np.array(states), 0.02 * rng.random(len(states)), np.full(len(states), 12.0), np.ones(len(states)))
    rows, owners = parts(fit, spans)
    assert owners == [owner for owner, _, _ in pieces]
    totals = [row[-1] if owner == PAUSE else row[1] for row, owner in zip(rows, owners, strict=True)]
    assert totals == pytest.approx([np.log1p(5 * fit.misfits[a:b].sum()) for _, a, b in pieces])
    settings = Config.load("phones").confidence
    good = confidences(fit, spans, settings, PHONE_NETWORK)
    fit.misfits[spans[2][1] : spans[2][2]] = 0.9
    bad = confidences(fit, spans, settings, PHONE_NETWORK)
    assert bad[0] < 0.2 < 0.8 < good[0]
    assert np.argmin(bad[1:]) == 2
