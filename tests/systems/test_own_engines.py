"""Engines from outside the package, which have no front end and no frames."""

import numpy as np
import pytest
import soundfile
import torch

from union_torch import Config, load, register
from union_torch.cli import main
from union_torch.data import Utterance
from union_torch.evaluation import evaluate, inspect
from union_torch.systems import Engine, Word, WordEngine, from_engine
from union_torch.systems.sound.segments import runs

RATE = 4000
NOT_SPEECH = Config().replace({"detection.enabled": False})


class Peak(Engine):
    sample_rate, settings = RATE, NOT_SPEECH

    def find(self, batch):
        return batch.waveforms.abs().amax(-1).tolist()


class Beeps(WordEngine, torch.nn.Module):
    """Calls each burst short or long."""

    sample_rate, settings = RATE, NOT_SPEECH

    def __init__(self, longest_short="0.2"):
        super().__init__()
        self.longest_short = torch.nn.Parameter(torch.tensor(float(longest_short)))

    def find(self, batch):
        loud = torch.max_pool1d(batch.waveforms.abs(), 41, 1, 20)[:, 0] > 0.2
        return [[self._word(*span / RATE) for span in runs(row.numpy())] for row in loud]

    def _word(self, start, end):
        return Word("long", start, end, 0.9) if end - start > self.longest_short else Word("short", start, end, 0.5)


def beeping(words, rate=RATE):
    """A word each second, from the first on."""
    sound = np.random.default_rng(0).normal(0, 0.01, (len(words) + 1) * rate)
    for second, word in enumerate(words, 1):
        samples = np.arange(round({"short": 0.1, "long": 0.4}[word] * rate))
        sound[second * rate + samples] += 0.5 * np.sin(2 * np.pi * 500 * samples / rate)
    return sound


def test_any_result_comes_through_the_sound_half():
    system, sides = from_engine(Peak()), np.stack([beeping(["long"], 16_000) * gain for gain in (1, 0.5)])
    for channel, peaks in [(None, [0.375]), (2, [0.25]), ("union", [0.5, 0.25])]:
        assert system.pipeline(channel=channel).run([sides], 16_000) == [[pytest.approx(peaks, abs=0.03)]]
    assert system.pipeline().run([np.zeros(RATE)], RATE) == [[]]
    assert system.pipeline().trace(sides, 16_000).result == system.pipeline().run([sides], 16_000)[0]


@pytest.mark.parametrize("seed", range(3))
def test_words_are_stitched_over_windows_and_keep_their_times(seed):
    words = np.random.default_rng(seed).choice(["short", "long"], 40).tolist()
    system, sound = from_engine(Beeps()), np.r_[np.zeros(2 * 8000), beeping(words, 8000)]
    assert len(system.engine.windows(41 * RATE)) > 10
    result = system.recognize(sound, 8000)
    assert result.text.split() == words
    assert [word.start for word in result.words] == pytest.approx(range(3, 43), abs=0.02)


def test_it_rejects_streams_and_is_evaluated(tmp_path):
    system, sound = from_engine(Beeps()), beeping(["short", "short", "long"])
    assert [system.recognize(sound, RATE, reject=least).rejected for least in (0.7, 0.6, False)] == [True, False, False]
    stream = system.stream(RATE)
    results = [result for chunk in np.array_split(sound, 9) for result in stream.accept(chunk)]
    assert stream.partial.startswith("short short")
    assert [result.text for result in results + stream.finish()] == ["short short long"]
    soundfile.write(tmp_path / "a.wav", sound, RATE)
    clean, noisy = evaluate(system, [Utterance(tmp_path / "a.wav", "Short short long")], noises=["white"], snrs_db=[-9])
    assert clean.guess == clean.truth != noisy.guess


def test_its_weights_are_the_systems():
    system = from_engine(Beeps())
    assert system.recognize(beeping(["long"]), RATE, reject=0.1).text == "long"
    system.load_state_dict({"engine.longest_short": torch.tensor(0.9)})
    assert system.recognize(beeping(["long"]), RATE, reject=0.1).text == "short"
    assert system.to("meta").device.type == from_engine(Peak()).to("meta").device.type == "meta"


@pytest.mark.usefixtures("own_registry")
def test_a_registered_one_is_loaded_by_name(tmp_path, capsys):
    register("engine", "beeps")(Beeps)
    register("engine", "peak")(Peak)
    soundfile.write(path := tmp_path / "a.wav", beeping(["long", "short"]), RATE)
    assert load("beeps:0.9").recognize(path).text == "short short"
    assert main(["recognize", "beeps", str(path)]) == 0
    assert capsys.readouterr().out.endswith("\tlong short\n")
    assert main(["recognize", "peak", str(path)]) == 1
    assert "peak is not a model that this command takes" in capsys.readouterr().err
    for name, message in [("peak:1", "peak takes no argument"), ("hf", "needs an argument, as in hf:ARGUMENT")]:
        with pytest.raises(ValueError, match=message):
            load(name)


def test_what_it_cannot_do_is_refused(tmp_path):
    system, sound = from_engine(Beeps()), beeping(["long"])
    silent = type("Silent", (Peak,), {"find": lambda *_: []})
    for call, message in [
        (lambda: system.recognize(sound, RATE, words="long,short"), "Beeps takes no words"),
        (lambda: system.recognize(sound, RATE, noise_estimate=sound), "Beeps takes no noise_estimate"),
        (lambda: system(torch.tensor(sound)[None]), "has no frame scores"),
        (lambda: inspect(from_engine(Peak()), sound, RATE), "Peak has none"),
        (lambda: evaluate(from_engine(Peak()), []), "takes a recogniser or an identifier"),
        (lambda: system.save(tmp_path / "model"), "keep your engine's weights"),
        (lambda: from_engine(Beeps), "must be an instance"),
        (lambda: from_engine(Engine()), "must set sample_rate"),
        (lambda: from_engine(silent()).pipeline().run([sound], RATE), "Silent.find gave 0 findings for 1 windows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
