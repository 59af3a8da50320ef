"""One rule in every layer: a stream with a NaN is absent, ``-inf`` is exact, and units do not matter."""

import io
import math
from pathlib import Path

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn
from union_torch.doctor.modules import SIZES, TABLE, Called, clean_rows, inputs_of, targets

DROPPING = [kind for kind in TABLE if issubclass(kind, nn.UnionLayer | nn.UnionMean | nn.UnionLoss | nn.StreamRepair)]
UNIONS = [kind for kind in TABLE if issubclass(kind, nn.UnionLayer)]
# Their result is in the units of their input, to this power.
POWERS = {nn.UnionMean: 1, nn.StreamRepair: 1, nn.RandomFaults: 1, nn.InputMonitor: 0}
SIZED = {
    nn.StreamRepair: nn.StreamRepair,
    nn.InputMonitor: nn.InputMonitor,
    nn.DiagonalGMM: lambda sizes: nn.DiagonalGMM(3, 2, sizes),
    nn.MultiStreamHead: lambda sizes: nn.MultiStreamHead([torch.nn.Identity() for _ in sizes], sizes),
}


def each(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


def called(kind, module, values, mask=None):
    return module(values, targets(values), mask) if kind is nn.UnionLoss else module(values, mask)


def with_gradient(function, values, *parameters):
    result = function(values := values.detach().requires_grad_())
    weights = torch.linspace(-1, 2, result.numel()).view(result.shape)
    return result, *torch.autograd.grad(result, (values, *parameters), weights)


@each(DROPPING)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_stream_with_a_nan_is_absent(kind, compiled):
    """Compiled, as on a GPU, a layer cannot look before it masks."""
    module, (clean,) = Called(TABLE[kind]).module, inputs_of(TABLE[kind])
    streams = len(SIZES) if kind is nn.StreamRepair else clean.shape[-1]
    spoilt, mask = clean.detach().clone(), torch.ones(*clean.shape[:2], streams, dtype=torch.bool)
    mask[0, :, 0] = mask[1, 2, 0] = False
    spoilt[0, ..., 0] = math.nan
    spoilt[1, 2].view(-1)[0] = math.nan  # One of its values.
    torch.compiler.reset()
    layer = torch.compile(module, backend="eager", fullgraph=True) if compiled else module
    found = with_gradient(lambda x: called(kind, layer, x), spoilt, *module.parameters())
    expected = with_gradient(lambda x: called(kind, module, x, mask), clean, *module.parameters())
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)


@each(UNIONS)
@pytest.mark.parametrize("per_stream", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_features_with_a_nan_give_the_other_streams_result(kind, per_stream, masked):
    layer, gmm = TABLE[kind].make(), nn.DiagonalGMM(4, 2, SIZES, per_stream=per_stream)
    clean, mask = torch.randn(2, 5, sum(SIZES)), torch.tensor([False, True, True])
    spoilt = clean.index_fill(-1, torch.tensor(1), math.nan)
    found = with_gradient(lambda x: layer(gmm.evidence(x), mask if masked else None), spoilt, gmm.means)
    for pair in zip(found, with_gradient(lambda x: layer(gmm.evidence(x), mask), clean, gmm.means), strict=True):
        assert_close(*pair)


def test_a_background_with_a_nan_leaves_its_stream_out():
    scores, background = torch.randn(2, 5, 4, 3), torch.tensor([0, math.nan, 1])
    for layer in (nn.MarginalUnion(), nn.AdaptiveUnion()):
        assert_close(layer(scores, background=background), layer(scores[..., ::2], background=background[::2]))


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("seed", range(3))
def test_a_low_order_of_many_streams_is_that_of_the_present_ones(order, seed):
    torch.manual_seed(seed)
    scores = (30 * torch.randn(10, 4, 9) - 100 * seed).masked_fill(torch.rand(10, 4, 9) < 0.1, -math.inf)
    mask = torch.rand(10, 9).argsort() < torch.arange(10)[:, None]  # From none of them to all.
    found = nn.ConditionalUnion(order)(scores.masked_fill(~mask[:, None], math.nan))
    assert not found[0].any()
    for count in range(1, 10):
        alone = nn.ConditionalUnion(min(order, count - 1), backend="reference")(scores[count, :, mask[count]].double())
        torch.testing.assert_close(found[count], alone.float(), rtol=1e-5, atol=1e-3)


@each([*UNIONS, nn.UnionMean, nn.UnionLoss])
def test_minus_infinity_is_the_limit_of_very_low_scores(kind):
    module, (scores,) = Called(TABLE[kind]).module.double(), inputs_of(TABLE[kind], torch.float64)
    last = torch.tensor(scores.shape[-2] - 1)  # A class that every stream rules out, and that is no target.
    scores = torch.cat([scores, scores[..., :1, :]], -2).detach()
    (exact, gradient), (near, _) = (
        with_gradient(
            lambda x: torch.atleast_1d(called(kind, module, x))[..., : last + 1], scores.index_fill(-2, last + 1, low)
        )
        for low in (-math.inf, -1e4)
    )
    assert_close(exact, near)
    assert gradient.isfinite().all()
    if kind not in (nn.UnionLoss, nn.FullCombination):  # That one has the empty subset, which rules nothing out.
        assert called(kind, module, scores.index_fill(-2, last + 1, -math.inf))[..., -1].isneginf().all()


@each(POWERS)
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**60])
def test_no_result_depends_on_the_units(kind, unit):
    row, results = TABLE[kind], []
    for scale in (1, unit):
        torch.manual_seed(0)
        module, values = row.make(), inputs_of(row)[0].detach()
        values[0, ..., 0] += 6
        if row.clean:
            module.fit(scale * clean_rows(row.clean))
        results.append(module(scale * values) / scale ** POWERS[kind])
    assert_close(*results, 1e-3)


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**50])
def test_a_fitted_mixture_does_not_depend_on_the_units(unit):
    rows, labels = torch.randn(200, 6) + torch.arange(200)[:, None] % 2, torch.arange(200) % 2
    layer = nn.MarginalUnion()
    fitted = [layer(nn.DiagonalGMM(2, 2, SIZES).fit(x, labels).evidence(x)) for x in (rows, unit * rows)]
    assert_close(*fitted, 1e-2)


def test_every_module_that_is_given_sizes_is_listed():
    assert SIZED.keys() == {kind for kind, row in TABLE.items() if getattr(row.make(), "streams", None) == SIZES}


@each(SIZED)
def test_the_state_of_other_streams_is_refused(kind):
    file = io.BytesIO()
    torch.save(dict(torch.nn.Sequential(SIZED[kind]([4, 4, 12])).state_dict()), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    torch.nn.Sequential(SIZED[kind]([4, 4, 12])).load_state_dict(state)
    with pytest.raises(RuntimeError, match=r"sizes \[4, 4, 12\], but the module was made with \[12, 4, 4\]"):
        torch.nn.Sequential(SIZED[kind]([12, 4, 4])).load_state_dict(state, strict=False)


def test_state_that_was_stored_without_the_sizes_gives_what_it_gave():
    """The file was written by 0bbd24c."""
    stored = torch.load(Path(__file__).with_name("state_without_sizes.pt"), weights_only=True)
    modules = {
        "InputMonitor": nn.InputMonitor(SIZES),
        "DiagonalGMM": nn.DiagonalGMM(3, 2, SIZES),
        "MultiStreamHead": nn.MultiStreamHead([torch.nn.Linear(size, 4) for size in SIZES], SIZES, monitor=True),
    }
    for name, module in modules.items():
        module.load_state_dict(stored[name]["state"])
        assert_close(module.eval()(stored["input"]), stored[name]["output"])
