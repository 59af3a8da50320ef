"""Bringing up to date what earlier releases pickled. ``modules`` finds the classes that they name."""

from dataclasses import replace
from typing import Any, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)

# For each class, the attributes that it has gained, with the values that it used to act by.
_ADDED: dict[str, dict[str, Any]] = {
    "AdaptiveUnion": {"trust": 0.7},
    "CTCNetwork": {"_least_seconds": 0.1},
    "DiagonalGMM": {"variance_floor": 0.0, "drop_cost": None, "history": ()},
    "MonitoredUnion": {"detach_state": True, "max_order": None},
    "MultiStreamHead": {"class_dim": -1, "multilabel": False, "monitor": None, "dim": -1, "regression": False},
    "RandomFaults": {"streams": None, "dim": -1},
    "StreamDropout": {"multilabel": False},
    "UnionLayer": {"dim": -1, "class_dim": None, "multilabel": False},
}


def opens_old_pickles(kind: type[Module]) -> type[Module]:
    """Give a module of this class, or of a subclass, the attributes that its pickle lacks."""

    def restore(module: nn.Module, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(module, state)
        for base in type(module).__mro__:
            added = _ADDED.get(base.__name__, {}) if base.__module__.startswith("union_torch.") else {}
            for name, value in added.items():
                if not hasattr(module, name):
                    setattr(module, name, value)

    kind.__setstate__ = restore  # type: ignore[method-assign]
    return kind


def restore_pipeline(pipeline: Any, state: dict[str, Any]) -> None:
    """Release 0.2.0 had no engine. Its recording of the noise may be gone, but what was read of that is stored."""
    if "engine" in state:
        vars(pipeline).update(state)
        return
    pipeline.__init__(state["model"], replace(state["options"], noise_estimate="track"))
    pipeline.options = state["options"]
    pipeline.engine.estimate_noise = state["_estimate_noise"]


def drop_unused_ctc_state(recognizer: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
    """Release 0.2.0 stored a front end and transitions with a CTC recogniser, which nothing read."""
    for key in list(state_dict):
        name = key.removeprefix(prefix).partition(".")[0]
        is_unused = name in ("front_end", "log_transitions", "durations") and not hasattr(recognizer, name)
        if key.startswith(prefix) and is_unused:
            del state_dict[key]
