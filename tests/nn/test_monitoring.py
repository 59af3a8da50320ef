import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import mahalanobis

from tests.helpers import assert_close, assert_same_with_gradients
from union_torch import nn
from union_torch.functional import align_streams
from union_torch.functional.monitoring import RunningMeans

FRAMES, CLASSES = 400, 12


def said():
    """Labels as CTC gives them: mostly blank."""
    return torch.randint(1, CLASSES, (FRAMES,)) * (torch.rand(FRAMES) < 0.35)


def heard(labels, sureness=9.0, noise=1.0):
    return sureness * torch.nn.functional.one_hot(labels, CLASSES) + noise * torch.randn(FRAMES, CLASSES)


def scenes(labels):
    dead = [heard(0 * labels, 14) for _ in range(3)]
    return {
        "three dead": [heard(labels), *dead],
        "three in noise": [heard(labels), *(heard(labels * (torch.rand(FRAMES) < 0.3), 5, 1.5) for _ in range(3))],
        "a surer liar": [heard(labels), heard(labels), heard(labels), heard(said(), 20)],
        "one of each": [heard(labels), heard(labels), heard(said(), 11), dead[0]],
    }


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("scene", ["three dead", "three in noise", "a surer liar", "one of each"])
def test_it_follows_the_sound_streams_where_a_mean_does_not(scene, causal):
    streams = torch.stack(scenes(labels := said())[scene], -1)
    fused, trust, _ = nn.MonitoredUnion(causal=causal).with_trust(streams[None])
    assert (fused[0].argmax(-1) == labels).float().mean() > 0.98
    assert trust[0, 50:, 0].mean() > 0.5 > 0.05 > trust[0, 50:, 3].mean()
    assert_close(fused.logsumexp(-1), torch.zeros(1, FRAMES))
    if scene.startswith("three"):
        assert (streams.mean(-1).argmax(-1) == labels).float().mean() < 0.9


def test_padding_other_items_absent_streams_order_and_offsets_change_nothing():
    scores, layer = 4 * torch.randn(3, 60, 5, 4), nn.MonitoredUnion(21)
    expected = layer(scores[1:2, :37, :, [3, 0, 1]])
    scores += 50 * torch.randn(3, 60, 1, 4)
    scores[1, 37:] = scores[..., 2] = math.nan
    found = layer.with_trust(scores, torch.tensor([True, True, False, True]), lengths=torch.tensor([60, 37, 0]))
    assert_close(found.scores[1:2, :37], expected, 2e-3)
    assert found.scores.isfinite().all()
    assert not found.trust[..., 2].any()


def test_chunks_of_any_size_give_the_whole_and_never_see_the_future():
    scores, layer, state, parts = 4 * torch.randn(2, 90, 5, 3), nn.MonitoredUnion(25, causal=True), None, []
    for chunk in scores.split([1, 7, 0, 40, 42], 1):
        *outputs, state = layer.with_trust(chunk, state=state)
        parts.append(torch.cat(outputs, -1))
    assert_close(torch.cat(parts, 1), torch.cat(layer.with_trust(scores)[:2], -1), 1e-3)
    assert {tail.shape[1] for tail in state} == {24}
    with pytest.raises(ValueError, match="another batch size"):
        layer.with_trust(scores[:1], state=state)
    with pytest.raises(ValueError, match="causal=True"):
        nn.MonitoredUnion().with_trust(scores, state=state)


def test_gradients_match_finite_differences_and_half_precision_is_near():
    scores = 2 * torch.randn(1, 6, 3, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(nn.MonitoredUnion(5), scores.requires_grad_(), fast_mode=True)
    with torch.autocast("cpu"):
        found = nn.MonitoredUnion(5)(scores.bfloat16())
    assert_close(found, nn.MonitoredUnion(5)(scores.bfloat16().double()), 1e-2)


@pytest.mark.parametrize(("frames", "window"), [(30, 9), (31, 8), (7, 21), (5, 1), (0, 3)])
def test_the_running_sum_and_its_gradient_are_numpys_convolution(frames, window):
    values = torch.randn(2, frames, 530)
    steps = np.arange(frames) - np.arange(frames)[:, None] + window // 2
    weights = torch.tensor(np.hanning(window + 2)[(steps + 1).clip(0, window + 1)]).view(frames, frames)
    assert_same_with_gradients(
        RunningMeans(window, False).total,
        lambda x: weights @ x.double(),
        [values],
    )


def test_a_running_sum_is_exactly_zero_where_its_window_holds_nothing():
    values = torch.cat([1e6 * torch.rand(1, 20, 2), torch.zeros(1, 20, 2)], 1)
    assert not RunningMeans(7, False).total(values)[:, 23:].any()


@pytest.mark.parametrize(
    ("shape", "settings"),
    [((2, 6, 19, 3), {}), ((1, 5, 131, 1), {"causal": True}), ((1, 4, 3, 8), {"multilabel": True}), ((1, 3, 4, 9), {})],
)
def test_each_back_end_gives_the_values_and_gradients_of_the_reference_in_float64(backend, shape, settings):
    logits = 3 * torch.randn(shape)
    logits[0, 1, 0, 0], logits[0, 2, 1, -1] = 0 if "multilabel" in settings else math.nan, -math.inf

    def united(name, device):
        layer = nn.MonitoredUnion(4, backend=name, **settings)
        return lambda x: torch.cat([part.flatten().clamp_min(-50) for part in layer.with_trust(x.to(device))[:2]]).cpu()

    leaves = logits.clone().requires_grad_(), logits.double().requires_grad_()
    found = united(backend.name, backend.device)(leaves[0])
    ran, expected = set(backend.ran), united("reference", "cpu")(leaves[1])
    weights = torch.randn(len(found))
    assert_close(found, expected, 1e-3)
    gradients = [
        torch.autograd.grad(own, leaf, weights.to(own))[0] for own, leaf in zip((found, expected), leaves, strict=True)
    ]
    assert_close(*gradients, 3e-3)
    backend.ran = ran


def test_streams_that_are_out_of_step_are_aligned():
    labels = said()
    scores = torch.stack([*(heard(labels.roll(lag)) for lag in (0, 4, -3)), heard(0 * labels)], -1)
    aligned = align_streams(torch.stack([scores, scores.flip(-1)]), 8, torch.tensor([FRAMES, 300]))
    for best in (aligned[0, 10:-10, :, :3].argmax(1), aligned[1, 10:290, :, 1:].argmax(1)):
        assert (best == best[:, :1]).float().mean() > 0.99


@pytest.fixture
def sensors():
    signatures, states = 2 * torch.randn(6, 12) + 3, torch.randint(6, (3000,))
    return signatures[states] + torch.randn(3000, 12), states


def test_the_input_monitor_learns_in_batches_what_it_learns_at_once(sensors):
    whole, stepped = nn.InputMonitor([4, 8]).fit(sensors[0]), nn.InputMonitor([4, 8])
    for batch in sensors[0].split(100):
        stepped.log_odds(batch)
    assert_close(stepped.squares, np.cov(sensors[0].T, bias=True), 1e-3)
    assert_close(stepped.eval().log_odds(sensors[0]), whole.log_odds(sensors[0]), 0.5)
    distances = [
        mahalanobis(row[:4], whole.mean[:4], np.linalg.inv(np.cov(sensors[0][:, :4].T))) for row in sensors[0][:200]
    ]
    assert np.corrcoef(np.log(distances), whole._measures(sensors[0][:200])[:, 0, 0])[0, 1] > 0.95
    with pytest.raises(RuntimeError, match="seen no clean input"):
        nn.InputMonitor([4, 8]).eval().log_odds(sensors[0])


@pytest.mark.parametrize(
    "fault", [torch.zeros_like, lambda x: 0 * x + 9, lambda x: 30 * torch.randn_like(x), lambda x: x * math.nan]
)
def test_a_head_with_a_monitor_survives_two_failed_sensors_of_three(sensors, fault):
    values, states = sensors
    head = nn.MultiStreamHead([torch.nn.Linear(4, 6) for _ in range(3)], [4] * 3, monitor=True)
    optimizer = torch.optim.Adam(head.parameters(), 0.1)
    for batch in torch.randint(len(values), (150, 128)):
        optimizer.zero_grad()
        torch.nn.functional.nll_loss(head(values[batch]), states[batch, None].expand(-1, 3)).backward()
        optimizer.step()
    loaded = nn.MultiStreamHead([torch.nn.Linear(4, 6) for _ in range(3)], [4] * 3, monitor=True).eval()
    loaded.load_state_dict(head.state_dict())
    broken = torch.cat([values[:, :4], fault(values[:, 4:])], 1)
    alone, fused = head.encoders[0](values[:, :4]), nn.MarginalUnion()(loaded(broken))
    assert (fused.argmax(1) == alone.argmax(1)).float().mean() > 0.97
