"""Bringing older model files up to the present format, and naming checkpoints as older releases did.

A migration takes a format's metadata and tensors to the next format's, in place. It writes out the values that the
older release had built in, so that a stored model never follows a later change of a default.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from union_torch.config import Config


def _from_format_1(metadata: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    config = metadata.get("config")
    if not isinstance(config, dict):  # Loading says what is wrong with it.
        return
    config["signal"] = {"stages": "none"}
    config["text"] = {"normalize": True}
    config["constants"] = {
        "trust": 0.7,
        "filler_share": 0.4,
        "level_correction": 0.7,
        "segment_cost": 2.0,
        "segment_back_off": 5.0,
        "whole_seconds": 15.0,
        "window_seconds": 4.5,
        "window_margin": 1.0,
        # Its adaptive scorer was tuned over all the orders, whatever scoring.max_order said.
        "limit_adaptive": config.get("scoring", {}).get("max_order") is None,
    }


def _from_format_2(metadata: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """The speech detector takes the place of two tests for steady sound."""
    config = metadata.get("config")
    constants = config.get("constants") if isinstance(config, dict) else None
    if isinstance(constants, dict):
        constants.pop("faint_level", None)
        constants.pop("steady_db", None)


_MIGRATIONS: list[Callable[[dict[str, Any], dict[str, Tensor]], None]] = [_from_format_1, _from_format_2]
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrate(version: int, metadata: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    for migration in _MIGRATIONS[version - 1 :]:
        migration(metadata, tensors)


def settings_that_name_checkpoints(config: Config) -> dict[str, Any]:
    """Sections that were added after format 1 count only where they are changed, so that its runs still resume."""
    settings, defaults = config.to_dict(), Config().to_dict()
    settings["front_end"] = config.front_end.fingerprint()
    if config.scoring.compensation in ("pmc-broad", "pmc-mask"):  # The presets had pmc, and no checkpoint uses any.
        settings["scoring"]["compensation"] = "pmc"
    del settings["filter"]["least_depth"], defaults["filter"]["least_depth"]  # No checkpoint uses it either.
    for name, first in (("segment_cost", 2.0), ("segment_back_off", 5.0)):  # Nor these, whose defaults have changed.
        if settings["constants"][name] == defaults["constants"][name]:
            settings["constants"][name] = first
        defaults["constants"][name] = first
    later = ("signal", "text", "constants", "filter", "units", "phone_network", "adaptive")
    unused = ["search", "detection", "confidence", *(name for name in later if settings[name] == defaults[name])]
    return {name: section for name, section in settings.items() if name not in unused}
