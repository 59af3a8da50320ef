"""Each shortcut against the function that it stands in for, in float64."""

import copy
import math
import platform
import random
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.helpers import run_python
from union_torch import Config, load
from union_torch.functional import enhancement, features, gaussian, spectra, utterance_background
from union_torch.functional.cues import pitch_combs, voice_cues
from union_torch.functional.reliability import reliability_of
from union_torch.kernels import shortcuts
from union_torch.nn import (
    MarginalUnion,
    SubbandMFCC,
    mask_network,
    model_compensation,
    noise,
    phone_network,
    speech_network,
)
from union_torch.nn.blocks import Block, convolve, convolve_groups, linear, normed_linear
from union_torch.nn.front_ends import band_cepstra
from union_torch.nn.mixtures import _collapse, _overall
from union_torch.systems.methods import compensators, scorers
from union_torch.systems.sound import low_band
from union_torch.systems.words.judging.confidence import misfits


def size(most=70):
    return random.choice([1, 2, 15, 16, 17, 32, 33, random.randint(1, most)])


def sequences(*, nan=False):
    values = 3 * torch.randn(random.randint(1, 3), size(300), size())
    if nan:
        values[0, random.randrange(values.shape[1]), 0] = math.nan
    return values, torch.randint(values.shape[1] + 1, (len(values),))


def chosen():
    values = sequences()[0].round(decimals=1)  # With ties.
    mask = torch.rand(values.shape[:2]) < random.choice([0, 0.5, 1])
    return values.masked_fill(~mask[..., None], math.nan), mask


def framed():
    length = random.choice([4, 25, 200, 256, 512])
    return torch.randn(2, 1, length + size(5000)) + 2, torch.hann_window(length), random.randint(1, length)


def blocked():
    steps = sequences()[0]
    block = Block(steps.shape[2] + 3, causal=random.random() < 0.5)
    for weights in block.parameters():
        weights.data += torch.randn_like(weights) / 10
    present = random.choice([None, torch.rand(*steps.shape[:2], 1) < 0.8])
    return block, nn.functional.pad(steps, (0, 3)), present


def convolved():
    kernel, stride, padding = ([random.randint(least, 4) for _ in "hw"] for least in (1, 1, 0))
    layer = nn.Conv2d(size(), size(), kernel, stride, padding)
    return layer, torch.randn(2, 3 + size(), 3 + size(), layer.in_channels)


def with_moments():
    values, lengths = sequences(nan=True)
    cut, shape = random.randrange(values.shape[2]), (*random.choice([(), values.shape[:1]]), 1, values.shape[2])
    return values, lengths, torch.randn(shape), torch.rand(shape) + 0.5, [cut] * (cut > 0) + [values.shape[2] - cut]


def voiced():
    times = torch.arange(256 + 128 * size()) / 8000
    sound = sum((2 * math.pi * 130 * harmonic * times).sin() for harmonic in range(1, 20)) + torch.randn(2, len(times))
    return low_band.low_power(sound, 8000), low_band.low_filters(sound.device), pitch_combs(128, 31.25), 31.25


def spectra_of_speech(channels=None):
    values, lengths = sequences()
    values = torch.randn(*values.shape[:2], channels) if channels else values
    return values + 3 * torch.randn(*values.shape[:2], 1), lengths


def in_steps(stride):
    values, lengths = spectra_of_speech()
    values = nn.functional.pad(values, (0, 0, 0, -values.shape[1] % stride))
    return values, features.frame_mask(lengths, values.shape[1])[..., None]


def three_cues():
    values, lengths = spectra_of_speech(48)
    return torch.stack([4 * values, values.sin(), values.cos()], 2), features.frame_mask(lengths, values.shape[1])


def mixtures():
    shape = size(9), size(), size()
    return torch.randn(*random.choice([(), (3,)]), *shape), torch.randn(shape), torch.randn(*shape[:2], 1).softmax(1)


def in_noise():
    transform = band_cepstra(12, *random.choice([(1, 7), (3, 2), (4, 3)]))
    means, gain = (
        torch.randn(size(9), size(), random.randint(1, 3), len(transform)),
        random.choice([None, torch.randn(2)]),
    )
    return means, torch.randn(2, 12) + torch.tensor([[-3.0], [120]]), gain, transform, transform.pinverse()


def on_paths():
    scores = sequences()[0]
    scores[..., 1::3] = random.choice([0, -math.inf])
    return scores, torch.randint(scores.shape[2], (len(scores), 2, scores.shape[1]))


def normed():
    values = nn.functional.pad(sequences()[0], (0, 3))
    layers = nn.Sequential(nn.LayerNorm(values.shape[2]), nn.Linear(values.shape[2], size()))
    nn.init.normal_(layers[0].weight), nn.init.normal_(layers[0].bias)
    return layers, values


def grouped():
    groups, width, taps = size(9), size(), random.choice([1, 3, 5])
    return nn.Conv1d(groups * width, groups, taps, padding=taps // 2, groups=groups), torch.randn(
        2, size(), groups * width
    )


def shortlisted():
    values, components = sequences()[0], size()
    means = torch.randn(components, values.shape[2])
    best, prior = torch.randint(components, (*values.shape[:2], size(9))), (means, means.cos() + 1.3, means[:, 0])
    return values, best, torch.rand_like(values), random.random() < 0.5, *prior


def expected_in_shortlist(values, best, chance, depth, *prior):
    return enhancement._shortlist(values, best, enhancement.CleanPrior(*prior), 0.1)(chance, depth)


def partly_covered():
    log_mel = 4 * sequences()[0]
    return log_mel, torch.rand_like(log_mel[:, :1]) < 0.9, torch.rand_like(log_mel)


def next_chance(log_mel, heard, covered):
    return enhancement._noise_odds(log_mel, heard, enhancement.Tuning(**vars(Config().filter)))(covered)


def in_bins():
    filters = low_band.low_filters(torch.device("cpu"))
    return torch.randn(2, 21, 3, 48), torch.rand(2, 21, 128) ** 9, enhancement.spreading(filters), filters.any(1)


def scored(gaussians=3):
    streams, frames = random.choice([[2, 18, 1], [4] * 20][: 1 + (gaussians > 1)]), size()
    shape, far = (size(9), gaussians, sum(streams)), random.choice([0, 100])
    means = torch.randn(*random.choice([(), (2,)]), *shape) + far
    model = means, torch.randn(shape) / 2, torch.randn(shape[:2]).log_softmax(1)
    return torch.randn(2, frames, shape[2]) + far, *model, streams, torch.randn(2, frames, len(streams)) - 5


def corrupt_shares(features, means, log_variances, _, streams, offsets):
    return gaussian.gmm_corruption(features, means, log_variances.expand_as(means), streams, offsets, "cpu")


def under_a_mask():
    log_mel = sequences()[0]
    heard, shares = torch.rand(log_mel.shape[2]) < 0.8, torch.randn(size(), log_mel.shape[2]).softmax(1)
    return log_mel, log_mel[:, :1].sin() - 2, 3 * torch.randn_like(log_mel), heard, shares, Config().constants, 0.05


def voting():
    bands, rows, values = size(9) % 9 + 1, size(), size(20) + 1
    return (
        MarginalUnion(dim=0),
        20 * torch.randn(bands, rows, values * size()),
        3 * torch.randn(rows, 1, bands),
        values,
        0.5,
    )


# For each shortcut, its function and what makes random arguments for that.
CASES = {
    "spectra.power_spectrum": (lambda *x: features.power_spectrum(*x).sqrt(), framed),
    "spectra.log_filtered": (features.log_filtered, lambda: (torch.rand(size(), 131) ** 30, voiced()[1])),
    "mask.voice_cues": (voice_cues, voiced),
    "mask.inputs": (mask_network._inputs, three_cues),
    "mask.read_out": (
        mask_network._read_out,
        lambda: (torch.randn(2, 9, 60), torch.randn(2, 9, 5, 20), torch.randn(5, 20)),
    ),
    "quantiles.masked_quantile": (features.masked_quantile, lambda: (*chosen(), random.choice([0, 0.2, 0.93, 1]))),
    "quantiles.quantile": (features.quantile, lambda: (sequences()[0], random.choice([0, 0.25, 0.5, 1]))),
    "quantiles.peaks": (SubbandMFCC().peak_levels, spectra_of_speech),
    "quantiles.pauses": (spectra.pauses, lambda: spectra_of_speech(size() + 9)),
    "statistics.masked_mean": (features.masked_mean, chosen),
    "statistics.noise_moments": (noise._moments, lambda: ((x := chosen())[0], x[0][..., ::2], x[1])),
    "statistics.with_deltas": (features.with_deltas, lambda: (*sequences(nan=True), size(3) % 3, random.randint(1, 3))),
    "statistics.background": (utterance_background, with_moments),
    "scoring.misfits": (misfits, on_paths),
    "levels.speech_planes": (speech_network._planes, lambda: (*in_steps(1), size(9), size())),
    "levels.band_fits": (speech_network._fits, lambda: (spectra_of_speech(48)[0], torch.randn(4, 25, size()))),
    "levels.phone_planes": (phone_network._planes, lambda: (*in_steps(3), 3, (size(), size()), -2.0)),
    "mixtures.log_add": (model_compensation._log_add, in_noise),
    "mixtures.collapse": (_collapse, mixtures),
    "mixtures.overall": (_overall, lambda: tuple(torch.randn(2, *random.choice([(), (3,)]), size(), 1, size()))),
    "mixtures.marginal": (lambda *x: gaussian.gmm_marginal(*x, None, "cpu").scores, scored),
    "mixtures.corrupt_shares": (corrupt_shares, lambda: scored(1)),
    "scoring.reliability": (reliability_of, lambda: ((x := sequences(nan=True))[0].sigmoid(), x[1], None)),
    "scoring.with_filler": (scorers._with_filler, lambda: (sequences(nan=True)[0], 1, 0.4)),
    "scoring.masked": (compensators._masked, under_a_mask),
    "votes.unite_votes": (phone_network._unite_votes, voting),
    "enhancement.best_components": (
        lambda *x: enhancement._best_components(*x).sort().values,
        lambda: (torch.randn(2, size(), 37), torch.randn(37), 0.5, size(9)),
    ),
    "enhancement.shortlist": (expected_in_shortlist, shortlisted),
    "enhancement.noise_odds": (next_chance, partly_covered),
    "enhancement.spread_drops": (enhancement._spread_drops, in_bins),
    "quantiles.lower_median": (features.lower_median, lambda: (sequences()[0], -1)),
    "networks.linear": (linear, lambda: (nn.Linear((x := sequences(nan=True)[0]).shape[2], size()), x)),
    "networks.normed_linear": (normed_linear, normed),
    "networks.block": (Block.forward, blocked),
    "convolutions.convolve": (convolve, convolved),
    "convolutions.convolve_groups": (convolve_groups, grouped),
}


def test_every_shortcut_has_a_case():
    sources = "".join(path.read_text() for path in Path(shortcuts.__file__).parents[2].rglob("*.py"))
    assert set(re.findall(r'@shortcut\("(.+?)"', sources)) == set(CASES)


def doubled(value):
    if isinstance(value, nn.Module):
        return copy.deepcopy(value).double()
    return value.double() if torch.is_tensor(value) and value.is_floating_point() else value


@pytest.fixture
def taken(monkeypatch):
    """The names of the shortcuts that gave a result."""
    names, find = [], shortcuts._kernel

    def spied(name):
        def run(*arguments, **keywords):
            found = find(name)(*arguments, **keywords)
            names.append(name)
            return found

        return run

    monkeypatch.setattr(shortcuts, "_kernel", spied)
    return names


@pytest.mark.parametrize("name", CASES)
def test_a_shortcut_gives_what_its_function_does(name, taken, set_threads):
    set_threads(2)
    random.seed(0)
    function, make = CASES[name]
    for _ in range(30):
        arguments = make()
        expected = function(*map(doubled, arguments))
        assert not taken
        with shortcuts.quick_inference():
            found = function(*arguments)
        assert taken.pop() == name
        taken.clear()
        assert_close(found, expected, rtol=1e-4, atol=2e-4, equal_nan=True, check_dtype=False)


def test_a_layer_with_a_hook_or_of_another_class_is_called(taken):
    block, steps, seen = Block(8), torch.randn(1, 5, 8), []
    block.up.register_forward_hook(lambda *_: seen.append("hook"))
    with shortcuts.quick_inference():
        block(steps)
        assert torch.equal(linear(nn.Identity(), steps), steps)
        assert linear(nn.Linear(8, 2, bias=False), steps).shape == (1, 5, 2)
        with pytest.raises(RuntimeError, match="shapes"):
            linear(nn.Linear(9, 2), steps)
    assert (seen, taken) == (["hook"], [])


def test_a_weight_that_is_changed_in_place_is_read_anew(taken):
    layer, inputs = nn.Linear(3, 2), torch.randn(4, 3)
    for _ in range(2):
        layer.weight.data.mul_(2)
        with shortcuts.quick_inference():
            assert_close(linear(layer, inputs), layer(inputs))
    assert taken == ["networks.linear"] * 2


def test_the_systems_take_every_one_and_the_reference_back_end_none(monkeypatch, recognizer, rows, taken):
    english, enhancer = load("english"), load("speech-enhancer")

    def results():
        found = [*recognizer.recognize_batch(rows[:4]), english.recognize(rows[0], words=["one", "two"])]
        return [one.text for one in found], [one.score for one in found], enhancer.enhance(rows[0])

    texts, scores, sound = results()
    assert set(taken) == set(CASES)
    taken.clear()
    monkeypatch.setenv("UNION_TORCH_BACKEND", "reference")
    expected = results()
    assert not taken
    assert (texts, scores) == (expected[0], pytest.approx(expected[1], rel=1e-3))
    assert_close(sound, expected[2], rtol=0, atol=1e-3 * sound.max())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_with_avx2_alone():
    code = f"import pytest; print(int(pytest.main(['-q', {__file__!r}, '-k', 'its_function'])))"
    assert run_python(code, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma").split()[-1] == "0"
