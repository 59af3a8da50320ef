import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import assert_close
from union_torch import nn
from union_torch.nn.repair import factors

SIZES = [4, 4, 3, 9]
FAULTS = {
    "dead": torch.zeros_like,
    "noisy": lambda values: values + 20 * torch.randn_like(values),
    "amplified": lambda values: 5 * values,
    "huge": lambda values: 1e30 * values,
    "not a number": lambda values: values * math.nan,
}


def readings(*rows):
    """Four sensors that watch one of twelve states, each in its own units."""
    generator = torch.Generator().manual_seed(0)
    states, units = 5 + 2 * torch.randn(12, 20, generator=generator), torch.randn(20, generator=generator).exp()
    return (states[torch.randint(12, rows)] + 0.4 * torch.randn(*rows, 20)) * units


@pytest.fixture(scope="module")
def weights():
    torch.manual_seed(0)
    return nn.StreamRepair(SIZES).fit(readings(1500)).state_dict()


@pytest.fixture
def fitted(weights):
    def make(**settings):
        repair = nn.StreamRepair(SIZES, **settings)
        repair.load_state_dict(weights)
        return repair

    return make


def error(found, clean):
    return ((found - clean) / clean.std(-2, keepdim=True)).square().mean().sqrt()


def test_clean_rows_pass(fitted):
    clean = readings(500)
    found = fitted().with_trust(clean)
    assert found.trust.mean() > 0.99
    assert error(found.values, clean) < 0.01


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("bad", [[0], [1, 3]], ids=str)
def test_corrupt_streams_come_back_to_within_their_own_noise(fitted, fault, bad):
    clean, failed = readings(300), torch.tensor([stream in bad for stream in range(4)])
    columns = failed.repeat_interleave(torch.tensor(SIZES))
    rows = torch.where(columns, FAULTS[fault](clean), clean).requires_grad_()
    found = fitted().with_trust(rows)
    assert error(found.values[:, columns], clean[:, columns]) < 0.35  # That noise is about 0.22.
    assert error(found.values[:, ~columns], clean[:, ~columns]) < 0.02
    assert found.trust[:, failed].mean() < 0.01 < 0.98 < found.trust[:, ~failed].mean()
    assert torch.autograd.grad(found.values.sum(), rows)[0].isfinite().all()


def log_density(mixture, standard, columns):
    """Each component's, from its whole covariance, and the mean of every feature given those columns."""
    blocks = [
        [part.view(size, size) for part, size in zip(row.split([size**2 for size in SIZES]), SIZES, strict=True)]
        for row in mixture.noise
    ]
    covariances = torch.stack([torch.block_diag(*row) for row in blocks]) + mixture.loadings @ mixture.loadings.mT
    for weight, mean, covariance in zip(mixture.log_weights, mixture.means[..., 0], covariances, strict=True):
        shape, offsets = covariance[columns][:, columns], (standard - mean)[:, columns]
        solved = torch.linalg.solve(shape, offsets.T).T
        taper = ((solved * offsets).sum(1) - columns.sum()) / 30
        density = stats.multivariate_t(shape=shape, df=20).logpdf(offsets) if columns.any() else 0
        yield weight + torch.tensor(density) - taper, mean + solved @ covariance[columns]


def test_it_is_the_posterior_over_the_subsets_and_fills_in_the_conditional_mean(fitted):
    repair, clean = fitted().double(), readings(40).double()
    rows = clean + clean.std(0) * torch.randn(40, 20) * torch.rand(40, 4).repeat_interleave(torch.tensor(SIZES), 1) ** 4
    mixture, (drop, stale, each, _) = repair.mixture, repair.costs
    standard = mixture.standard(rows.T).T
    faulty = mixture.faulty(standard.T, stale)
    subsets = torch.tensor(list(itertools.product([False, True], repeat=4)))
    joint, fills = [], []
    for subset in subsets:
        parts = zip(*log_density(mixture, standard, subset.repeat_interleave(torch.tensor(SIZES))), strict=True)
        scores, means = map(torch.stack, parts)
        order = int((~subset).sum())
        prior = -math.log(math.comb(4, order)) - each * order - drop * (order > 0) - 8 * (order > 2)
        joint.append(scores.logsumexp(0) + faulty[~subset].sum(0) + prior)
        fills.append(((scores - mixture.log_favours).softmax(0)[..., None] * means).sum(0))
    found = repair.with_trust(rows)
    assert_close(found.trust, torch.stack(joint).softmax(0).T @ subsets.double())
    kept = (subsets[:, None] == (found.trust > 0.5)).all(-1).long().argmax(0)
    expected = (mixture.centre + mixture.scale * torch.stack(fills)[kept, torch.arange(40)].T).T
    trust = found.trust.repeat_interleave(torch.tensor(SIZES), 1)
    replaced = (trust < 0.2) & (kept > 0)[:, None]
    assert 0.1 < replaced.float().mean() < 0.9
    assert_close(found.values[replaced], expected[replaced])
    assert torch.equal(found.values[trust > 0.5], rows[trust > 0.5])


def related(rows, streams, causes=3):
    """Sensors that follow a few hidden causes, each with noise of a twentieth of its deviation."""
    mixing = torch.randn(causes, streams, generator=torch.Generator().manual_seed(0))
    return 3 + torch.randn(rows, causes) @ (mixing / mixing.norm(dim=0)) + 0.05 * torch.randn(rows, streams)


def test_the_search_among_many_streams_finds_what_the_whole_sum_does(monkeypatch):
    searching, clean = nn.StreamRepair([1] * 11, 2).fit(related(600, 11)), related(300, 11)
    rows = clean + (torch.rand(300, 11).argsort(1) < torch.randint(4, (300, 1))) * torch.randn(300, 11)
    found = searching.with_trust(rows).trust
    monkeypatch.setattr(factors, "MOST_LISTED", 11)
    searching.load_state_dict(searching.state_dict())
    assert (found - searching.with_trust(rows).trust).abs().mean() < 0.02


@pytest.mark.parametrize("sizes", [[1] * 6, [1] * 150, [1, 3, 2] * 8], ids=lambda sizes: str(len(sizes)))
def test_sensors_that_move_together_show_a_small_fault_and_fill_it(sizes):
    repair, clean = nn.StreamRepair(sizes, 4).fit(related(800, sum(sizes), 2)), related(200, sum(sizes), 2)
    failed = torch.rand(200, len(sizes)).argsort(1) < len(sizes) // 6
    columns = failed.repeat_interleave(torch.tensor(sizes), 1)
    found = repair.with_trust(torch.where(columns, 0.75 * clean, clean))
    assert ((found.trust < 0.5) == failed).float().mean() > 0.98
    assert (found.values - clean)[columns].abs().mean() < 0.08  # The noise alone gives 0.04, and the fault 0.75.
    assert (repair(clean) == clean).all(1).float().mean() > 0.96
    most = torch.rand(200, len(sizes)).argsort(1) < max(4, len(sizes) // 3)
    assert (repair(clean, most) - clean).abs().mean() < 0.06


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("sizes", "shape"), [([1] * 50, (50,)), ([1, 2] * 2, (6, 30))], ids=["many streams", "raw"])
def test_it_exports_and_compiles(sizes, shape, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")

    def draw(count):
        return related(count * math.prod(shape[1:]), shape[0]).view(count, *shape[1:], shape[0]).movedim(-1, 1)

    repair, given = nn.StreamRepair(sizes, 2, dim=1).fit(draw(600 // math.prod(shape[1:]))), draw(7)
    given[:, 0] = 9 + torch.randn_like(given[:, 0])
    axes = {"x": [0, 2][: len(shape)]}
    torch.onnx.export(repair, (draw(3),), tmp_path / "a.onnx", input_names=["x"], dynamic_axes=axes, dynamo=False)
    given = given[..., :20] if len(shape) > 1 else given
    (found,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"x": given.numpy()})
    assert (repair(given)[:, 0] < 7).all()
    assert_close(torch.from_numpy(found), repair(given), 1e-3)
    torch.compiler.reset()
    assert_close(torch.compile(repair, backend="eager", fullgraph=True)(given), repair(given))


def test_half_precision_leaves_it_right_on_large_readings():
    pressures = 101_325 + 300 * related(500, 4, 1)
    network = torch.nn.Sequential(nn.StreamRepair([1] * 4).fit(pressures))
    rows = pressures[:50] * torch.tensor([1, 1, 1, 0.9])
    expected = network(rows)
    assert (expected - pressures[:50]).abs().max() < 60
    assert torch.equal(network.half()(rows), expected)
    assert torch.equal(network.bfloat16().float()(rows), expected)


def test_a_mask_any_shape_and_any_precision(fitted):
    repair, rows, mask = fitted(), readings(2, 3, 5), torch.tensor([True, False, True, True])
    assert_close(repair(rows, mask), repair(rows.index_fill(-1, torch.tensor([5]), math.inf)))
    assert_close(repair(rows)[1, 2, 3], repair(rows[1, 2, 3]))
    assert repair(rows[:0]).shape == (0, 3, 5, 20)
    for dtype in (torch.bfloat16, torch.float64):
        assert repair(rows.to(dtype)).dtype == dtype
    nothing = repair.with_trust(torch.full((20,), math.nan))
    assert not nothing.trust.any()
    assert ((nothing.values - readings(2000).mean(0)).abs() < readings(2000).std(0)).all()


def test_a_row_in_which_nothing_fits_passes_with_no_trust():
    clean = torch.randn(500, 1) + 0.1 * torch.randn(500, 8)
    rows = torch.tensor([[9.0], [-1e9]]) * torch.tensor([1, -0.9] * 4)
    found = nn.StreamRepair([2] * 4).fit(clean).with_trust(rows)
    clipped = clean.mean(0) + 10 * clean.std(0, correction=0) * rows[1].sign()
    assert_close(found.values, torch.stack([rows[0], clipped]), 1e-3)
    assert found.trust.max() < 1e-3


def test_a_dead_sensor_is_known_by_its_equal_axes_or_by_its_stillness():
    rows = related(500, 12) - 3
    repair = nn.StreamRepair([6, 6]).fit(rows)
    for dead in (torch.tensor([0.1, 0.1, 0.1, -0.2, -0.2, -0.2]), 1e-4 * torch.randn(6)):
        assert not repair.with_trust(torch.cat([dead.expand(50, 6), rows[:50, 6:]], 1)).trust[:, 0].any()


def test_a_stream_that_is_often_flat_when_clean_is_believed():
    rows = readings(600)
    rows[::3, :4] = 0
    assert nn.StreamRepair(SIZES).fit(rows).with_trust(rows[::3]).trust.mean() > 0.98


def test_a_sensor_of_one_number_is_dead_at_exactly_zero():
    rows = torch.randn(500, 1) + 0.1 * torch.randn(500, 4)
    found = nn.StreamRepair([1] * 4).fit(rows)(rows * torch.tensor([1, 1, 0, 0]))
    assert (found - rows).abs().mean() < 0.08  # Each has noise of 0.1.


@pytest.mark.filterwarnings("ignore:StreamRepair can repair")
def test_constant_and_whole_number_features():
    rows = torch.cat([readings(400)[:, :4].round().long(), torch.tensor([[7, 0]]).expand(400, 2)], 1)
    assert_close(nn.StreamRepair([2, 2, 2]).fit(rows)(rows.float()).round(), rows)


def test_rare_extreme_rows_pass_unless_they_are_trimmed_as_glitches():
    rows = readings(1000)
    rows[:10, :4] += 100 * rows[:, :4].std(0)
    trimmed, whole = (
        nn.StreamRepair(SIZES).fit(rows, **how).with_trust(rows[:10]).trust for how in ({"trim": 0.02}, {})
    )
    assert trimmed[:, 0].max() < 0.01 < 0.9 < whole[:, 0].median()


def stale(clean):
    """The first sensor lags, and so reads a wrong state, which is at times near the right one."""
    return torch.cat([clean[..., :4].roll(7, -2), clean[..., 4:]], -1)


def test_a_window_carries_doubt_to_frames_that_look_clean(fitted):
    clean = readings(2, 120)
    rows = torch.where(torch.arange(120)[:, None] % 4 == 0, clean, stale(clean))
    alone, together = (fitted(window=window).with_trust(rows).trust.mean((0, 1)) for window in (1, 41))
    assert together[0] < alone[0] - 0.1
    assert together[1:].min() > 0.98


def test_sensors_that_freeze_together_are_found_unless_clean_ones_repeat_too(fitted):
    clean = readings(2, 60)
    rows = torch.cat([clean[:, :1, :8].expand(-1, 60, -1), clean[..., 8:]], -1)
    found = fitted(window=9).with_trust(rows)
    assert not found.trust[:, 1:, :2].any()
    assert error(found.values[:, 1:], clean[:, 1:]) < 0.25
    held = readings(400).repeat_interleave(3, 0)
    assert nn.StreamRepair(SIZES, window=9).fit(held).with_trust(held).trust.mean() > 0.98


def test_a_frame_that_is_given_twice_passes(fitted):
    rows = readings(2, 30).repeat_interleave(torch.tensor([1] * 9 + [2] + [1] * 20), 1)
    assert torch.equal(fitted(window=9)(rows), rows)


def test_sequences_never_mix_and_their_padding_stays(fitted):
    repair, rows = fitted(window=9), stale(readings(2, 30))
    rows[1, 20:] = math.nan
    found = repair(rows, lengths=torch.tensor([30, 20]))
    assert_close(found[0], repair(rows[0]))
    assert_close(found[1, :20], repair(rows[1, :20]))
    assert found[1, 20:].isnan().all()


def test_chunks_of_a_causal_layer_equal_the_whole(fitted):
    repair, rows, state, parts = fitted(window=9, causal=True), stale(readings(2, 30)), None, []
    rows[:, 15:20, 4:8] = rows[:, 15:16, 4:8].clone()
    for chunk in rows.split([1, 0, 17, 12], 1):
        values, _, state = repair.with_trust(chunk, state=state)
        parts.append(values)
    assert_close(torch.cat(parts, 1), repair(rows))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_it_follows_its_rows_to_a_gpu():
    rows = readings(500)
    assert error(nn.StreamRepair(SIZES).fit(rows.cuda())(rows.cuda()).cpu(), rows) < 0.01


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda make: nn.StreamRepair([4]), ValueError, "two or more"),
        (lambda make: nn.StreamRepair(SIZES)(readings(1)), RuntimeError, "call fit"),
        (lambda make: make().fit(readings(5)), ValueError, "at least 20 rows"),
        (lambda make: make().fit([]), ValueError, "no rows"),
        (lambda make: make().fit(np.zeros((50, 19))), ValueError, "add up to 20"),
        (lambda make: make().fit(readings(50) * math.inf), ValueError, "holds infinity"),
        (
            lambda make: make().fit(readings(50).index_fill(1, torch.tensor(3), math.nan)),
            ValueError,
            "feature 3 is NaN",
        ),
        (lambda make: make()(torch.zeros(3, 20, 7)), ValueError, "dim=1 takes"),
        (lambda make: make().fit([{"rows": readings(50)}]), TypeError, "pick the rows out"),
        (lambda make: make()(torch.zeros(3, 19)), ValueError, "add up to 20"),
        (lambda make: make()(readings(2).long()), TypeError, "floating-point"),
        (lambda make: make(window=5)(readings()), ValueError, "frames"),
        (lambda make: make()(readings(2, 2), torch.ones(2, 4).bool()), ValueError, "could be meant"),
        (lambda make: make().with_trust(readings(2), state=(torch.zeros(1),)), ValueError, "causal=True"),
    ],
)
def test_bad_input(fitted, call, kind, message):
    with pytest.raises(kind, match=message):
        call(fitted)
