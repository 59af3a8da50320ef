"""Opening a saved system."""

import inspect
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import torch

from union_torch import registry
from union_torch._files import PathLike
from union_torch._names import look_up
from union_torch._torch_state import standard_torch
from union_torch.systems.enhancement.enhancer import Enhancer
from union_torch.systems.model.file import BUILT_IN, blaming, read_model
from union_torch.systems.own_engines import from_engine
from union_torch.systems.pipeline.system import System
from union_torch.systems.speakers.identifier import SpeakerIdentifier
from union_torch.systems.words.phone_recognizer import PhoneRecognizer
from union_torch.systems.words.recognizer import Recognizer

AnyModel = Recognizer | SpeakerIdentifier | Enhancer
MODELS: dict[str, type[AnyModel]] = {
    "words": Recognizer,
    "phones": PhoneRecognizer,
    "speakers": SpeakerIdentifier,
    "enhancement": Enhancer,
}


@standard_torch(grad=False)
def load(path: PathLike, device: torch.device | str = "cpu") -> AnyModel:
    """Read a model file, a built-in model, a CTC network as ``"hf:NAME"``, or an engine that you registered.

    ``"english"``, ``"speaker-background"`` and ``"speech-enhancer"`` are built in. A file of that name wins. An engine
    is named as ``"NAME"`` or ``"NAME:ARGUMENT"``. This runs no pickle, and imports nothing that the file names.
    """
    if not Path(path).is_file():
        name, colon, argument = str(path).partition(":")
        if name in registry.engines:
            return _make_engine(registry.engines[name], [argument] if colon else []).to(device).eval()
        if not Path(path).exists() and get_close_matches(str(path), BUILT_IN, cutoff=0.8):
            look_up("built-in model", str(path), BUILT_IN)
        path = BUILT_IN.get(str(path), path)
    config, metadata, tensors = read_model(path)
    with blaming(path):
        system = MODELS[config.kind].restore(config, metadata, tensors)
    return system.to(device).eval()


def _make_engine(entry: registry.Entry, arguments: list[str]) -> Any:
    try:
        inspect.signature(entry.factory).bind(*arguments, **entry.settings)
    except TypeError:
        problem = "takes no argument" if arguments else f"needs an argument, as in {entry.name}:ARGUMENT"
        raise ValueError(f"the engine {entry.name} {problem}") from None
    made = entry.build(*arguments)
    return made if isinstance(made, System) else from_engine(made)
