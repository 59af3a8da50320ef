"""Probabilistic union models: recognise words and speakers when an unknown part of the signal is corrupt."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from union_torch import functional, nn
    from union_torch.config import Config
    from union_torch.graph import Graph
    from union_torch.registry import register
    from union_torch.systems import Enhancer, Recognizer, SpeakerIdentifier, SpeechDetector, load

__version__ = "0.3.0.dev0"
__all__ = [
    "Config",
    "Enhancer",
    "Graph",
    "Recognizer",
    "SpeakerIdentifier",
    "SpeechDetector",
    "functional",
    "load",
    "nn",
    "register",
]

_HOMES = {
    "Config": "config",
    "Enhancer": "systems",
    "Graph": "graph",
    "Recognizer": "systems",
    "SpeakerIdentifier": "systems",
    "SpeechDetector": "systems",
    "load": "systems",
    "register": "registry",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `union-torch --help` should not pay.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
