"""A pipeline is made once, and never outlives what it was made from."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import soundfile
import torch

import union_torch
from union_torch import register
from union_torch.decoding import CompiledGrammar
from union_torch.systems import Scorer
from union_torch.systems.words import grammars


def outcome(system, audio, **options):
    result = system.recognize(audio, **options)
    return result.text, pytest.approx(result.score, abs=1e-3)


def test_the_same_options_give_the_same_pipeline(recognizer):
    noise = np.random.default_rng(0).normal(size=4000)
    for options in ({}, {"words": ["one", "two"], "stages": ["dereverberate"]}, {"noise_estimate": noise}):
        assert recognizer.pipeline(8000, **options) is recognizer.pipeline(8000, **copy.deepcopy(options))
    assert recognizer.pipeline(reject=True).decision.reject < recognizer.pipeline(reject=1).decision.reject
    assert recognizer.pipeline(8000, noise_estimate=noise) is not recognizer.pipeline(16_000, noise_estimate=noise)


def test_pipelines_share_a_compiled_grammar(recognizer, rows, monkeypatch):
    made = []
    monkeypatch.setattr(
        grammars, "CompiledGrammar", lambda *parts, **named: made.append(1) or CompiledGrammar(*parts, **named)
    )
    for row, scoring in zip(rows, ["product", "posterior", "product"], strict=False):
        assert recognizer.recognize(row, words=[one.text for one in rows], scoring=scoring).text == row.text
    assert len(made) == 1


CHANGES = {
    "config": lambda system: setattr(system, "config", system.config.replace({"scoring.default": "product"})),
    "penalties": lambda system: system.insertion_penalties.update(dict.fromkeys(system.insertion_penalties, 500)),
    "transitions": lambda system: system.log_transitions.sub_(1),
    "transitions, unmarked": lambda system: system.log_transitions.data.sub_(1),
    "means": lambda system: system.gmm.means.data.add_(0.5),
    "front end": lambda system: system.front_end.reference_noise.add_(3),
    "transform": lambda system: system.learned.keep(
        "cmllr", {"matrix": torch.eye(40), "offset": torch.ones(40), "log_jacobians": torch.zeros(10)}
    ),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_changed_model_answers_as_a_fresh_copy_does(recognizer, rows, change):
    before = outcome(recognizer, rows[0], compensation="pmc")
    change(recognizer)
    result = copy.deepcopy(recognizer).recognize(rows[0], compensation="pmc")
    assert outcome(recognizer, rows[0], compensation="pmc") == (result.text, result.score) != before


def test_new_thresholds_and_a_new_dtype_count(identifier, rows):
    assert identifier.verify(rows[0], rows[0].speaker).accepted
    identifier.thresholds = dict.fromkeys(identifier.thresholds, (1e9, 1e9))
    assert not identifier.verify(rows[0], rows[0].speaker).accepted
    assert identifier.double()(torch.randn(1, 4000).double())[0].dtype == torch.float64


def test_a_file_is_read_again_when_it_changes(recognizer, rows, tmp_path):
    for word in ("one", "two"):
        (tmp_path / "g.jsgf").write_text(f"#JSGF V1.0; grammar g; public <s> = {word};")
        assert recognizer.recognize(rows[0], grammar=tmp_path / "g.jsgf", reject=False).text == word
    scores = set()
    for level in (0.001, 0.1):
        soundfile.write(tmp_path / "noise.wav", np.random.default_rng(0).normal(0, level, 8000), 8000)
        scores.add(recognizer.recognize(rows[0], noise_estimate=str(tmp_path / "noise.wav")).score)
    assert len(scores) == 2


@pytest.mark.usefixtures("own_registry")
def test_a_method_that_is_registered_again_is_used(recognizer):
    for value in (1.0, 2.0):

        @register("scorer", "constant")
        class Constant(Scorer):
            def score_frames(self, observation, value=value):
                return torch.full_like(observation.evidence.per_stream()[..., 0], value)

        assert recognizer(torch.randn(1, 4000), scoring="constant")[0].unique() == value


def test_one_that_was_made_in_inference_mode_serves_training(recognizer):
    waveforms = torch.randn(1, 4000, requires_grad=True)
    with torch.inference_mode():
        recognizer(waveforms, compensation="vts", enhance=True)
    recognizer(waveforms, compensation="vts", enhance=True)[0].sum().backward()
    assert waveforms.grad.any()


def test_what_is_kept_stays_out_of_pickles_and_goes_with_the_model(digits_model, rows):
    system, words = union_torch.load(digits_model), [row.text for row in rows]
    size = len(pickle.dumps(system))
    expected = system.recognize(rows[0], words=words)
    assert len(pickle.dumps(system)) < size + 1000
    assert pickle.loads(pickle.dumps(system.pipeline(words=words))).run([rows[0]]) == [expected]
    alive = weakref.ref(system)
    del system
    gc.collect()
    assert alive() is None
