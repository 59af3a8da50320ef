import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import assert_close
from union_torch.cli import main
from union_torch.data import Noise
from union_torch.decoding import Grammar
from union_torch.evaluation import inspect
from union_torch.systems import MaskedMVDR
from union_torch.systems.pipeline.frame_engine import FrameEngine


def microphones(row, turn, broken):
    """One good microphone among some broken ones, at a different place each time."""
    speech, rng = row.read(8000), np.random.default_rng(turn)
    kinds = {"dead": 0 * speech, "loud": speech + rng.normal(0, 5 * speech.std(), len(speech)).astype(np.float32)}
    return np.roll(np.stack([speech, *(kinds[kind] for kind in broken)]), turn, 0)


def test_the_union_of_microphones_hears_what_the_good_one_does_and_their_mix_does_not(recognizer, identifier, rows):
    sounds = [microphones(row, turn, [["loud"], ["dead", "loud"], []][turn % 3]) for turn, row in enumerate(rows[::2])]
    for run, field in ((recognizer.recognize_batch, "text"), (identifier.identify_batch, "speaker")):
        truths = [getattr(row, field) for row in rows[::2]]
        united, mixed = (
            sum(
                getattr(result, field) == truth
                for result, truth in zip(run(sounds, 8000, channel=channel), truths, strict=True)
            )
            for channel in ("union", None)
        )
        assert united >= len(truths) - 1
        assert mixed < united - 2


def test_microphones_that_agree_score_as_one_does(recognizer, rows):
    speech = rows[0].read(8000)
    one, three = (recognizer.recognize(np.stack([speech] * count), 8000, channel="union") for count in (1, 3))
    assert one == recognizer.recognize(speech, 8000)
    assert three.text == one.text
    assert three.score == pytest.approx(one.score, rel=0.05)
    scores = recognizer(torch.tensor(speech).expand(1, 3, -1), channel="union")[0]
    assert_close(scores.amax(-1), recognizer(torch.tensor(speech)[None])[0].amax(-1), 1e-3)


def test_the_command_line_unites_and_enhances(digits_model, recognizer, rows, tmp_path, capsys):
    channels = microphones(rows[0], 1, ["loud"])
    channels += Noise.parse("ringtone", 8000).draw(channels[1], 10, 0, np.random.default_rng(0))
    soundfile.write(tmp_path / "two.wav", channels.T, 8000, "FLOAT")
    options = "--channel", "union", "--enhance", "--format", "ctm"
    assert main(["recognize", str(digits_model), str(tmp_path / "two.wav"), *options]) == 0
    assert [line.split()[1::3] for line in capsys.readouterr().out.splitlines()] == [
        ["1", word] for word in rows[0].text.split()
    ]
    assert [name for name, _ in recognizer.pipeline(enhance=True, stages="union").signal.stages] == ["union"]
    assert len(inspect(recognizer, tmp_path / "two.wav", channel="union").words) == len(rows[0].text.split())
    with pytest.raises(ValueError, match="channel must be a number from 1, 'union' or"):
        recognizer.recognize(rows[0], channel="left")


@pytest.mark.parametrize("channel", ["union", "beamform"])
def test_a_long_recording_goes_through_the_model_or_the_beamformer_in_pieces(recognizer, rows, channel, monkeypatch):
    sound, rng = np.concatenate([row.read(8000) for row in rows[:10]]), np.random.default_rng(0)
    channels, sizes = sound + rng.normal(0, sound.std() / 50, (3, len(sound))), []
    owner, name = (FrameEngine, "observe") if channel == "union" else (MaskedMVDR, "forward")
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: (sizes.append(given[1].shape[-1]), original(*given))[1])
    result = recognizer.recognize(channels, 8000, channel=channel, grammar=Grammar.loop(recognizer.labels))
    assert max(sizes) <= 12 * 8000 < len(sound) / 1.3
    assert result.text == " ".join(row.text for row in rows[:10])
