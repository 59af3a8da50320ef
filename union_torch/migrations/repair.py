"""Release 0bbd24c stored a ``StreamRepair`` as diagonal Gaussians of warped features, with no factors.

Each becomes a component of today's mixture, with the warp taken as straight around its mean.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_NAMES = (
    *("means", "log_variances", "fills", "log_weights", "rarely_flat", "rarely_repeated"),
    *("whitening.moments", "whitening.knots", "whitening.matrix", "whitening.log_jacobians"),
)


def upgrade_repair(state_dict: dict[str, Any], prefix: str, streams: Sequence[int]) -> None:
    """Replace the old entries under ``prefix``, if it has them."""
    if any(prefix + name not in state_dict for name in _NAMES):
        return
    like = state_dict[prefix + "means"]
    old = {name: state_dict.pop(prefix + name).cpu().double() for name in _NAMES}
    if (len(old["rarely_flat"]), like.shape[1]) != (len(streams), sum(streams)):
        raise RuntimeError(
            f"the state_dict of {prefix[:-1] or 'StreamRepair'} is for {len(old['rarely_flat'])} streams of "
            f"{like.shape[1]} features in all, but the module was made with {list(streams)}"
        )
    with torch.device("cpu"):
        new = _converted(old, streams)
    dtype = torch.promote_types(like.dtype, torch.float32)
    state_dict.update({prefix + name: value.to(like.device, dtype) for name, value in new.items()})


def upgrade_pickled_repair(repair: Any) -> None:
    if "whitening" not in dict(repair.named_children()):
        return
    state = repair.state_dict()
    training = repair.training
    settings = {name: getattr(repair, name) for name in ("window", "causal", "detach_state", "backend")}
    repair.__init__(repair.streams, len(state["means"]), **settings)
    repair.to(state["means"]).train(training).load_state_dict(state)


def _converted(old: dict[str, Tensor], streams: Sequence[int]) -> dict[str, Tensor]:
    (mean, scale), (_, warped_scale) = old["whitening.moments"]
    used = old["log_weights"] > -math.inf
    means = (old["fills"][used] - mean) / scale
    slopes = (_warp(means + 0.3, old["whitening.knots"]) - _warp(means - 0.3, old["whitening.knots"])) / 0.6
    roots = torch.linalg.inv(old["whitening.matrix"]) * warped_scale
    noise = []
    for places in torch.arange(len(mean)).split(list(streams)):
        root = (old["log_variances"][used][:, places, None] / 2).exp() * roots[places[:, None], places]
        root = root / slopes[:, None, places]
        noise.append((root.mT @ root).flatten(1))
    sharpness = min(1, 1.2 * math.sqrt(len(streams) / len(mean)))
    return {
        "costs": torch.tensor([1.5, 8, 2, sharpness]),
        "habits.bounds": torch.stack([mean - 10 * scale, mean + 10 * scale])[..., None],
        "habits.flat_under": old["rarely_flat"][:, None] * torch.finfo(torch.float32).tiny,
        "habits.least_variety": torch.where(old["rarely_flat"] > 0, torch.tensor(streams), 1)[:, None].clamp_max(2),
        "habits.frozen_over": torch.where(old["rarely_repeated"] > 0, 0, math.inf)[:, None],
        "habits.usual_step": scale[:, None],
        "mixture.centre": mean[:, None],
        "mixture.scale": scale[:, None],
        "mixture.log_weights": old["log_weights"][used, None],
        "mixture.log_favours": torch.zeros(len(means), 1),
        "mixture.means": means[..., None],
        "mixture.loadings": torch.zeros_like(means)[..., None],
        "mixture.noise": torch.cat(noise, 1),
    }


def _warp(standard: Tensor, knots: Tensor) -> Tensor:
    """It added a function that rises by a half from each knot to the next, and goes straight on at both ends."""
    shares = (standard[:, None] - knots[:-1]) / knots.diff(dim=0).clamp_min(0.025)
    return standard + (shares[:, 0].clamp_max(1) + shares[:, 1:-1].clamp(0, 1).sum(1) + shares[:, -1].relu()) / 2
