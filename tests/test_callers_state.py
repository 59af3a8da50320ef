"""The caller's settings of torch change no result, and we change none of them."""

import locale
import os
import signal
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import pytest
import torch

import union_torch.functional as F
from tests.helpers import QUICK, TINY_NETWORK
from union_torch import Config, decoding, load, nn
from union_torch.evaluation import evaluate, inspect
from union_torch.training import adapt, enroll, train


@contextmanager
def setting(change, value, usual):
    change(value)
    try:
        yield
    finally:
        change(usual)


SETTINGS = {
    "inference mode": torch.inference_mode,
    "no grad": torch.no_grad,
    "float64": lambda: setting(torch.set_default_dtype, torch.float64, torch.float32),
    "bfloat16": lambda: setting(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "default device": lambda: setting(torch.set_default_device, "meta", None),
    "device block": lambda: torch.device("meta"),
    "autocast": lambda: torch.autocast("cpu"),
}


def state():
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")
    defaults = torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()
    process = locale.setlocale(locale.LC_ALL), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    return modes, defaults, process, torch.get_rng_state().tolist(), os.environ.get("CUBLAS_WORKSPACE_CONFIG")


def weights(system):
    return {name: (tensor.dtype, tensor.tolist()) for name, tensor in system.state_dict().items()}


@pytest.fixture(scope="module")
def everything(digits_model, speakers_model, rows):
    def run(context):
        with context():
            before = state()
            words, speakers = load(digits_model).to("cpu"), load(speakers_model)
            small = QUICK | TINY_NETWORK | {"gradient.epochs": 1, "model.grammar": "isolated"}
            results = [
                words.recognize(rows[0], n_best=2),
                words.recognize(rows[0], scoring="segment+multiband:1/1/0/1/1", compensation="bpc-pmc"),
                speakers.identify(rows[0]),
                evaluate(words, rows[:2], noises=["white"], snrs_db=[5]),
                inspect(words, rows[0]).clean.tolist(),
                weights(adapt(words, rows[:2])),
                weights(enroll(speakers, [replace(rows[0], speaker="new")])),
                weights(train(Config.load("digits-neural", small), rows[:3])),
            ]
            assert state() == before
        return results

    return run, run(nullcontext)


@pytest.mark.parametrize("context", SETTINGS.values(), ids=SETTINGS)
def test_systems(everything, context):
    run, expected = everything
    for found, wanted in zip(run(context), expected, strict=True):
        assert found == wanted


@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "autocast"])
@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_layers_and_functions_follow_their_inputs(name, backend):
    front_end, graph = nn.SubbandMFCC(), decoding.word_loop(decoding.Lexicon(["a", "b"], 2))
    gmm, waveforms = nn.DiagonalGMM(5, 2, front_end.streams, backend=backend), torch.randn(2, 2000)

    def run():
        features, lengths = front_end(waveforms)
        scores = nn.AdaptiveUnion(backend=backend)(gmm.evidence(features), lengths=lengths)
        searches = [F.hmm_posteriors(scores, graph, backend=backend), *F.viterbi(scores, graph, backend=backend)]
        return [scores, F.segment_union(scores), *searches, *decoding.n_best(scores, graph, n=2)]

    with SETTINGS[name]():
        found = run()
    torch.testing.assert_close(found, run(), rtol=0, atol=0)
