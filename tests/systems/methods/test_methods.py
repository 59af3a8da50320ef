import copy

import numpy as np
import pytest
import soundfile
import torch

import union_torch
from tests.helpers import SMALL_DIGITS
from union_torch import Config, registry
from union_torch.data import Noise
from union_torch.evaluation import evaluate, summarize
from union_torch.training import train

SPECS = [
    *set(registry.scorers) - {"union", "segment-fixed"},
    "segment-fixed:0.05",
    "union:1",
    "segment+adaptive",
    "segment:0.1+union:1",
    "multiband:1/1/0/1/1",
]
ON_LOG_MEL = [name for name in registry.compensators if "log-mel" in registry.compensators[name].needs]
ON_CEPSTRA = [name for name in registry.compensators if name not in (*ON_LOG_MEL, "environment", "splice", "sparse")]


def accuracies(system, rows, noise, snr_db, **options):
    trials = evaluate(system, rows, noises=[noise], snrs_db=[snr_db], clean=False, **options)
    return [row["accuracy"] for row in summarize(trials, words=False)]


@pytest.fixture(scope="module")
def log_mel_system(speech):
    changes = {"front_end.kind": "log-mel", "front_end.channels": 20, "front_end.coefficients": None}
    return train(Config.load("digits", SMALL_DIGITS | changes), speech / "train.csv")


@pytest.mark.parametrize("scoring", sorted(SPECS))
def test_every_scorer_recognises_clean_speech_and_speakers(recognizer, identifier, rows, scoring):
    assert accuracies(recognizer, rows, "white", 80, scoring=[scoring])[0] >= 85
    if scoring != "duration" and "/" not in scoring:
        assert accuracies(identifier, rows, "white", 80, scoring=[scoring])[0] >= 85


@pytest.mark.parametrize("scoring", ["posterior", "adaptive", "duration", "oracle", "multiband", "multiband:1/1/0/1/1"])
def test_scorers_beat_the_product_when_a_band_is_corrupt(recognizer, rows, scoring):
    product, other = accuracies(recognizer, rows, "band:3", -5, scoring=["product", scoring])
    assert other >= product + 20


def test_the_oracle_is_not_behind_the_product_when_every_band_is_corrupt(recognizer, rows):
    trials = evaluate(recognizer, rows, scoring=["product", "oracle"], noises=["white"], snrs_db=[15], clean=False)
    product, oracle = summarize(trials, words=True)
    assert oracle["word_error_rate"] <= product["word_error_rate"]


@pytest.mark.parametrize("compensation", ON_CEPSTRA)
def test_every_compensation_is_batched_differentiable_and_works_with_every_scorer(recognizer, rows, compensation):
    waveforms = [torch.tensor(row.read(8000)[:6000]) + 0.01 * torch.randn(6000) for row in rows[:2]]
    batch = torch.stack(waveforms).requires_grad_()
    scores, lengths = recognizer(batch, torch.tensor([6000, 4000]), scoring="adaptive", compensation=compensation)
    alone, _ = recognizer(waveforms[1][None, :4000], scoring="adaptive", compensation=compensation)
    torch.testing.assert_close(scores[1, : lengths[1]], alone[0], atol=0.02, rtol=1e-3)
    for gradient in torch.autograd.grad(scores[1, : lengths[1]].sum(), (batch, recognizer.acoustic_model.means)):
        assert gradient.isfinite().all()
        assert gradient.any()
    specs = [
        s
        for s in SPECS
        if "union" not in registry.compensators[compensation].needs
        or recognizer.pipeline(scoring=s).scorer.frame_scorer.drops_streams
    ]
    shortest = min(rows, key=lambda row: len(row.text))
    trials = evaluate(recognizer, [shortest], scoring=specs, compensation=[compensation])
    assert np.mean([trial.guess == trial.truth for trial in trials]) > 0.7


@pytest.mark.parametrize(
    "compensation", ["pmc", "pmc-v", "pmc-lognormal", "bpc-pmc", "vts", "jud", "vts-features", "uncertainty"]
)
def test_compensation_helps_in_white_noise(recognizer, rows, compensation):
    plain, helped = accuracies(recognizer, rows, "white", 10, scoring="product", compensation=["none", compensation])
    assert helped >= plain + 40


def test_pmc_undoes_much_of_what_noise_adds_to_the_level(recognizer, rows):
    def level_and_gain(waveform):
        observation = recognizer.pipeline().trace(waveform, 8000).batches[0].observation
        return float(observation.level), float(recognizer.pipeline().compensator.speech_gain(observation))

    noise, rng = Noise.parse("band:2-4", 8000), np.random.default_rng(0)
    sounds = [row.read(8000) for row in rows]
    clean = np.mean([level_and_gain(sound) for sound in sounds], 0)
    level, gain = np.mean([level_and_gain(sound + noise.draw(sound, 0, 0, rng)) for sound in sounds], 0)
    assert abs(clean[1]) < 0.1
    assert abs(level + gain - clean[0]) < 0.7 * (level - clean[0])


def test_missing_data_helps_most_with_the_oracle_mask(log_mel_system, rows):
    methods = {"scoring": ["product"], "compensation": ["none", *ON_LOG_MEL]}
    plain, *estimated = accuracies(log_mel_system, rows[::2], "white", 5, **methods)
    _, *oracle = accuracies(log_mel_system, rows[::2], "white", 5, noise_estimate="oracle", **methods)
    assert min(*estimated[1:], *oracle[1:]) >= plain + 20
    assert sum(oracle) >= sum(estimated)


def test_the_noise_can_come_from_the_first_frames_or_a_recording(recognizer, rows, tmp_path):
    speech = rows[0].read(8000)
    noise = Noise.parse("band:2-4", 8000).draw(np.tile(speech, 2), 5, 0, np.random.default_rng(0))
    soundfile.write(tmp_path / "noise.wav", noise[len(speech) :], 8000)
    noisy = speech + noise[: len(speech)]
    assert recognizer.recognize(noisy, 8000, scoring="product").text != rows[0].text
    for source in ("track", "first", tmp_path / "noise.wav", noise[len(speech) :]):
        result = recognizer.recognize(noisy, 8000, scoring="product", compensation="pmc-v", noise_estimate=source)
        assert result.text == rows[0].text


def test_a_scorer_alone_means_no_compensation(recognizer):
    default = recognizer.config.scoring
    assert (str(recognizer.pipeline().scorer), recognizer.pipeline().compensation) == (
        default.default,
        default.compensation,
    )
    assert recognizer.pipeline(scoring=default.default).compensation == "none" != default.compensation
    assert str(recognizer.pipeline(compensation="vts").scorer) == default.default


@pytest.mark.parametrize("scoring", [None, "duration", "segment"])
def test_the_n_best_list_is_distinct_and_in_order(recognizer, rows, scoring):
    best = recognizer.recognize(rows[0], scoring=scoring, n_best=5)
    results = [best, *best.alternatives]
    assert best.words == recognizer.recognize(rows[0], scoring=scoring).words
    assert len({result.text for result in results}) == 5
    assert [result.score for result in results] == sorted((result.score for result in results), reverse=True)


@pytest.mark.parametrize(
    ("preset", "changes", "options", "message"),
    [
        ("digits", {}, {"compensation": "missing"}, "each feature must be one log mel channel"),
        ("digits", {}, {"compensation": "environment"}, "no environments"),
        ("digits", {}, {"scoring": "product", "compensation": "mask-weights"}, "product drops none"),
        ("digits", {}, {"compensation": "pcm"}, "did you mean 'pmc'"),
        ("digits", {}, {"scoring": "oracle"}, "only in evaluate"),
        ("digits", {}, {"scoring": "segment+duration"}, "stacks on a scorer of frames"),
        ("digits", {}, {"scoring": "adaptive+product"}, "only segment stacks"),
        ("digits", {}, {"scoring": "segment:2"}, "the share to drop"),
        ("digits", {}, {"scoring": "multiband:1/1"}, "each of the 5 bands"),
        ("digits", {}, {"noise_estimate": "frist"}, "did you mean 'first'"),
        ("digits-neural", {}, {"compensation": "pmc"}, "the model is a network"),
        ("spidre", {}, {"compensation": "pmc"}, "mean subtraction"),
        ("spidre", {"front_end.subtract_mean": False}, {"compensation": "vts"}, "frequency-filtered"),
        ("spidre", {}, {"scoring": "duration"}, "needs states with durations"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused_with_the_reason(preset, changes, options, message):
    config = Config.load(preset, changes)
    system = (union_torch.Recognizer if config.task == "words" else union_torch.SpeakerIdentifier)(config, ["a"])
    with pytest.raises(ValueError, match=message):
        system(torch.randn(1, 2000), **options)


@pytest.mark.parametrize(("max_order", "highest"), [(1, 1), (3, 3), (None, 9)])
def test_the_highest_order_of_the_config_applies_to_adaptive(recognizer, rows, max_order, highest):
    speech = rows[0].read(8000)
    noisy = speech + Noise.parse("band:2-4", 8000).draw(speech, -5, 0, np.random.default_rng(0))
    expected = recognizer.recognize(noisy, 8000, scoring=f"adaptive:{highest}")
    recognizer.config = recognizer.config.replace({"scoring.max_order": max_order})
    assert recognizer.recognize(noisy, 8000, scoring="adaptive") == expected
    assert not any(expected.order_counts[highest + 1 :])


def test_the_filler_keeps_a_siren_in_a_pause_from_becoming_words(recognizer, rows, monkeypatch):
    rng = np.random.default_rng(0)
    siren = 0.1 * np.sign(np.sin(np.cumsum(0.6 + 0.3 * np.sin(np.linspace(0, 20, 24_000)))))
    recordings = [np.r_[rng.normal(siren, 5e-4), row.read(8000)] for row in rows]

    def words_in_the_pause(**options):
        results = recognizer.recognize_batch(recordings, 8000, **options)
        return sum(word.end < 3 for result in results for word in result.words)

    filler_alone = {"compensation": "pmc", "detect": False}
    assert words_in_the_pause() <= 2
    monkeypatch.setattr("union_torch.systems.words.search.WordSearch._is_in_doubt", lambda *_: False)
    assert words_in_the_pause(**filler_alone) <= 2
    recognizer.config = recognizer.config.replace({"constants.filler_share": 0})
    assert words_in_the_pause(**filler_alone) >= 10


def test_segment_searches_with_the_penalty_of_the_posterior_union(recognizer, rows):
    system, options = copy.deepcopy(recognizer), {"scoring": "segment", "compensation": "none"}
    assert system.insertion_penalties["segment"] == system.insertion_penalties["posterior"]
    before = system.recognize(rows[0], **options)
    system.insertion_penalties["segment"] += 1
    assert system.recognize(rows[0], **options).score == pytest.approx(before.score - len(before.words), abs=0.01)
