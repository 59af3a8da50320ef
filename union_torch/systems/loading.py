"""Opening a saved system."""

from difflib import get_close_matches
from pathlib import Path

import torch

from union_torch._files import PathLike
from union_torch._names import look_up
from union_torch._torch_state import standard_torch
from union_torch.systems.enhancement.enhancer import Enhancer
from union_torch.systems.model.file import BUILT_IN, blaming, read_model
from union_torch.systems.pretrained.ctc_recognizer import PREFIX, CTCRecognizer
from union_torch.systems.speakers.identifier import SpeakerIdentifier
from union_torch.systems.words.phone_recognizer import PhoneRecognizer
from union_torch.systems.words.recognizer import Recognizer

AnyModel = Recognizer | SpeakerIdentifier | Enhancer
SYSTEMS: dict[str, type[AnyModel]] = {"words": Recognizer, "speakers": SpeakerIdentifier, "enhancement": Enhancer}


@standard_torch(grad=False)
def load(path: PathLike, device: torch.device | str = "cpu") -> AnyModel:
    """Read a model file, a built-in model, or a CTC network as ``"hf:NAME"``.

    ``"english"``, ``"speaker-background"`` and ``"speech-enhancer"`` are built in. A file of that name wins.
    This runs no pickle, and imports nothing that the file names.
    """
    if not Path(path).is_file():
        if str(path).startswith(PREFIX):
            return CTCRecognizer(str(path).removeprefix(PREFIX)).to(device).eval()
        if not Path(path).exists() and get_close_matches(str(path), BUILT_IN, cutoff=0.8):
            look_up("built-in model", str(path), BUILT_IN)
        path = BUILT_IN.get(str(path), path)
    config, metadata, tensors = read_model(path)
    with blaming(path):
        kind = PhoneRecognizer if config.units.kind == "phones" else SYSTEMS[config.task]
        system = kind.restore(config, metadata, tensors)
    return system.to(device).eval()
