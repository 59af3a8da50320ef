"""The registry, and methods from outside the package."""

import ast
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import union_torch
from tests.helpers import QUICK, run_python
from union_torch import Config, nn, register, registry
from union_torch.cli import main
from union_torch.evaluation import evaluate, inspect, summarize
from union_torch.systems import Compensator, Scorer, SignalStage
from union_torch.training import train

pytestmark = pytest.mark.usefixtures("own_registry")


class Second(SignalStage):
    def forward(self, waveforms, lengths):
        return waveforms[:, -1:]


class Marginal(Scorer):
    takes_order = True

    def score_frames(self, observation):
        return nn.MarginalUnion(self.order).with_orders(observation.evidence, background=observation.background)


class RootSpectrum(nn.FeatureExtractor):
    """Not linear in the log mel spectrum."""

    def __init__(self, **settings):
        super().__init__([6] * 4, **settings)

    def extract(self, waveforms, log_mel, lengths):
        return (log_mel / 10).exp()


class Prototypes(torch.nn.Module):
    def __init__(self, config, classes, streams):
        super().__init__()
        self.centres, self.streams = torch.nn.Parameter(torch.zeros(classes, sum(streams))), streams

    def evidence(self, features, lengths):
        distances = (features[:, :, None] - self.centres).square().split(self.streams, -1)
        return nn.StreamScores(-torch.stack([part.sum(-1) for part in distances], -1) / 8)

    def moments(self):
        return torch.zeros_like(self.centres[:1]), torch.full_like(self.centres[:1], 16)


def test_a_stage_hears_every_channel_on_every_way_in(recognizer, rows, tmp_path):
    register("signal stage", "second")(Second)
    sides = np.stack([np.pad(side := row.read(8000), (0, 60_000 - len(side))) for row in rows[:2]])
    soundfile.write(path := tmp_path / "call.wav", sides.T, 8000)
    assert recognizer.recognize(path, stages="second").text == rows[1].text != recognizer.recognize(path).text
    assert " ".join(word.word for word in inspect(recognizer, path, stages=["second"]).words) == rows[1].text
    (trial,) = evaluate(recognizer, [union_torch.data.Utterance(path, rows[1].text)], stages="second")
    assert trial.guess == rows[1].text
    trace = recognizer.pipeline(stages="second").trace(sides, 8000)
    assert [(name, len(channels)) for name, channels in trace.waveforms] == [("input", 2), ("second", 1)]
    batch = torch.tensor(sides[None, :, :4000])
    assert torch.equal(recognizer(batch, stages="second")[0], recognizer(batch[:, 1])[0])


def test_own_parts_are_trained_tuned_stored_and_asked_for_by_name(speech, rows, tmp_path):
    register("front end", "root")(RootSpectrum)
    register("signal stage", "second")(Second)
    register("scorer", "marginal")(Marginal)
    changes = {"front_end.kind": "root", "front_end.bands": None, "front_end.coefficients": None}
    changes |= {"front_end.channels": 24, "signal.stages": "second"}
    config = Config.load("digits", QUICK | changes | {"scoring.default": "marginal", "scoring.compensation": "none"})
    train(config, speech / "train.csv").save(tmp_path / "model")
    system = union_torch.load(tmp_path / "model")
    assert "marginal" in system.insertion_penalties
    assert summarize(evaluate(system, rows), words=True)[0]["word_error_rate"] < 25
    assert inspect(system, rows[0]).stream_names == ["stream 1", "stream 2", "stream 3", "stream 4"]
    with pytest.raises(ValueError, match="pmc does not suit here: it needs features that are linear"):
        system.recognize(rows[0], compensation="pmc")
    for kind, name in (("scorer", "marginal"), ("signal stage", "second"), ("front end", "root")):
        del registry.KINDS[kind]._entries[name]
        with pytest.raises(ValueError, match=f"model needs the {kind} '{name}', which is not registered"):
            union_torch.load(tmp_path / "model")


def test_an_own_acoustic_model_learns_by_gradients(speech, rows, tmp_path):
    register("acoustic model", "prototypes")(Prototypes)
    changes = {"model.kind": "prototypes", "scoring.default": "product", "scoring.compensation": "none"}
    changes |= {"gradient.epochs": 6, "gradient.objective": "frame", "gradient.learning_rate": 0.3}
    train(Config.load("digits", QUICK | changes), speech / "train.csv").save(tmp_path / "model")
    assert summarize(evaluate(union_torch.load(tmp_path / "model"), rows), words=True)[0]["word_error_rate"] < 25
    del registry.acoustic_models._entries["prototypes"]
    with pytest.raises(ValueError, match="needs the acoustic model 'prototypes'"):
        union_torch.load(tmp_path / "model")


def test_a_name_in_a_model_file_is_never_imported(recognizer, tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    recognizer.config = recognizer.config.replace({"scoring.compensation": "trap:Class"})
    recognizer.save(tmp_path / "model")
    with pytest.raises(ValueError, match="needs the compensation 'trap:Class'"):
        union_torch.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (("scorer", "adaptive"), {}, "already a scorer named 'adaptive'"),
        (("scorer", "a+b"), {}, "letters, digits"),
        (("scorrer", "mine"), {}, "did you mean 'scorer'"),
        (("scorer", "mine"), {"needs": ["gausians"]}, "did you mean 'gaussians'"),
    ],
)
def test_a_bad_registration_is_refused(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        register(*arguments, **keywords)(Marginal)


def test_a_part_that_gives_the_wrong_shape_is_named(recognizer, rows):
    register("signal stage", "cut")(type("Cut", (SignalStage,), {"forward": lambda _, x, __: x[..., 1:]}))
    register("scorer", "raw")(type("Raw", (Scorer,), {"score_frames": lambda _, seen: seen.evidence.per_stream()}))
    with pytest.raises(ValueError, match="the signal stage cut must keep"):
        recognizer.recognize(rows[0], stages="cut")
    with pytest.raises(ValueError, match=r"the scorer raw must give \(batch, frames, classes\)"):
        recognizer.recognize(rows[0], scoring="raw")


@pytest.mark.parametrize("command", [["recognize", "--help"], ["methods"]])
def test_lists_give_the_recommended_methods_and_ones_own_and_a_flag_brings_the_rest(command, capsys, monkeypatch):
    register("compensator", "nothing")(Compensator)
    monkeypatch.setenv("COLUMNS", "999")

    def listed(*arguments):
        with suppress(SystemExit):
            main(arguments)
        return set(re.split(r"[\s,;]", capsys.readouterr().out))

    short = listed(*command)
    assert {"adaptive", "pmc-mask", "nothing", "--all-methods"} <= short
    assert not {"bpc-uniform", "full-combination", "jud"} & short
    for arguments in ([*command, "--all-methods"], ["--all-methods", *command]):
        assert {*registry.scorers, *registry.compensators} <= listed(*arguments)


def test_the_lists_need_no_torch():
    code = "import sys; from union_torch.cli import main; main(['methods']); print('torch' in sys.modules)"
    assert run_python(code).endswith("False\n")


def test_every_name_leads_to_something():
    for methods in registry.ALL:
        assert all(callable(methods[name].factory) and methods[name].help for name in methods)


def test_every_role_and_every_relative_is_a_method():
    names = {name for methods in registry.ALL for name in methods}
    specs = [value for name, value in vars(registry.roles).items() if name.isupper()]
    for entry in (entry for methods in registry.ALL for entry in methods.entries(everything=True)):
        specs += [entry.tuned_as, entry.tried_as or (), entry.without_speech or ()]
    specs = [spec for value in specs for spec in ([value] if isinstance(value, str) else value)]
    assert {name.partition(":")[0] for spec in specs for name in re.split("[+,]", spec)} <= names


def test_no_other_code_knows_a_method_by_name():
    # These are also the names of needs, of other settings' values, of stages of training, and of an alignment's parts.
    others = {"none", "union", "log-mel", "phone-network", "map", "separate", "network", "environment", "missing"}
    names = {name for methods in registry.ALL for name in methods} - others
    package, found = Path(union_torch.__file__).parent, []
    for path in (
        path for part in ("systems", "training", "evaluation", "cli") for path in (package / part).rglob("*.py")
    ):
        if path.name not in ("migrations.py", "health.py"):  # The second names operators.
            texts = [node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)]
            found += [(path.name, text) for text in texts if names.intersection(re.split("[+,:]", str(text)))]
    assert found == []
