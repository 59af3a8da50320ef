"""Every method, and the networks of others, on the simulated GPU beside the CPU."""

import numpy as np
import pytest

from tests.helpers import QUICK, assert_close
from union_torch import Config, load, registry
from union_torch.data import read_audio
from union_torch.evaluation import evaluate
from union_torch.training import adapt, learn, train, tuning

ON_LOG_MEL = [name for name in registry.compensators if "log-mel" in registry.compensators[name].needs]
ARGUMENTS = {"union": "union:1", "segment-fixed": "segment-fixed:0.05"}
OPTIONS = [
    *({"scoring": [ARGUMENTS.get(name, name)]} for name in registry.scorers),
    *({"compensation": [name]} for name in registry.compensators),
    *({"noise_estimate": name} for name in registry.noise_estimates),
]


@pytest.fixture(scope="module")
def trained(rows):
    """A small model on log mel spectra with an environment, and one on cepstra. Between them they take every method."""
    log_mel = {"front_end.kind": "log-mel", "front_end.channels": 20, "front_end.coefficients": None}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "_TRIALS", 1)
        on_spectra = train(Config.load("digits", QUICK | log_mel), rows, noises=["white"], environments=True)
        on_cepstra = train(Config.load("digits", QUICK), rows)
    for name in ("splice", "sparse"):
        on_cepstra = learn(on_cepstra, name, rows[:4], noises=["white"])
    return on_spectra, on_cepstra


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(*options.values()).strip("[']"))
def test_every_method_gives_the_cpus_words(trained, rows, gpu, options):
    system = trained[options.get("compensation", [""])[0] not in (*ON_LOG_MEL, "environment")]
    clips = sorted(rows, key=lambda row: len(row.text))[:2]
    found, expected = (
        [
            trial.guess
            for trial in evaluate(system.to(device), clips, noises=["band"], snrs_db=[20], clean=False, **options)
        ]
        for device in ("cuda", "cpu")
    )
    assert gpu.counts.operations
    assert found == expected


@pytest.mark.parametrize("stage", sorted(set(registry.signal_stages) - {"separate"}))
def test_every_signal_stage_gives_the_cpus_words(digits_model, rows, gpu, stage):
    sound = rows[0].read(8000)
    channels = np.stack([np.roll(sound, delay) for delay in (0, 2)]) + np.random.default_rng(0).normal(
        0, 1e-3, (2, len(sound))
    )
    found, expected = (
        load(digits_model, device).recognize(channels, 8000, stages=[stage]) for device in ("cuda", "cpu")
    )
    assert found.text == expected.text


@pytest.mark.parametrize("method", list(registry.adaptations))
def test_every_adaptation_gives_the_cpus_model(digits_model, rows, gpu, method):
    model = "english" if method == "fine-tune" else digits_model
    found, expected = (adapt(load(model, device), rows[:3], method=method).cpu() for device in ("cuda", "cpu"))
    assert gpu.counts.operations
    for name, tensor in expected.state_dict().items():
        assert_close(found.state_dict()[name], tensor, 0.02)


@pytest.fixture(scope="module", params=["openai/whisper-tiny", "facebook/wav2vec2-base-960h"])
def network(hub, request):
    return load(f"hf:{request.param}")


@pytest.mark.xdist_group("transformers")
def test_a_pretrained_network_hears_two_devices_as_on_the_cpu(network, real_data, gpu):
    sound = read_audio(next((real_data / "librispeech/dev-clean/1272/141231").glob("*-0000.*")), 16_000)[0]
    channels = np.stack([sound, sound + np.random.default_rng(0).normal(0, 0.02, len(sound))])
    found, expected = (network.to(device).recognize(channels, 16_000, channel="union") for device in ("cuda", "cpu"))
    assert gpu.counts.operations
    assert found.text == expected.text
    assert "universe" in found.text.lower()


@pytest.mark.parametrize("count", [1, 6])
def test_a_batch_waits_a_few_times_whatever_its_size(digits_model, rows, gpu, count):
    system, sounds = load(digits_model, "cuda"), [row.read(8000) for row in rows[:count]]
    system.recognize_batch(sounds, 8000)
    gpu.take_counts()
    system.recognize_batch(sounds, 8000)
    assert not gpu.counts.blocking_copies
    assert gpu.counts.waits.total() <= 4


@pytest.mark.parametrize("compensation", ["pmc-mask", "subtraction"])
def test_no_count_grows_with_the_frames(digits_model, rows, gpu, compensation):
    system, speech = load(digits_model, "cuda"), np.concatenate([row.read(8000) for row in rows])
    counts = []
    for samples in (20_000, 20_000, 100_000):
        gpu.take_counts()
        system.recognize_batch([speech[:samples]] * 2, 8000, compensation=compensation, detect=False)
        counts.append(
            [getattr(gpu.counts, name).total() for name in ("operations", "waits", "blocking_copies", "copies")]
        )
    assert all(long <= short for short, long in zip(*counts[1:], strict=True))
