"""Opening a saved system."""

import torch

from union_torch._files import PathLike
from union_torch.config import Config
from union_torch.systems.identifier import SpeakerIdentifier
from union_torch.systems.model_file import read_model
from union_torch.systems.recognizer import Recognizer

SYSTEMS: dict[str, type[Recognizer | SpeakerIdentifier]] = {"words": Recognizer, "speakers": SpeakerIdentifier}


def load(path: PathLike, device: torch.device | str = "cpu") -> Recognizer | SpeakerIdentifier:
    """Read a model file. This runs no pickle, and imports nothing that the file names."""
    tensors, metadata = read_model(path)
    try:
        config = Config.from_dict(metadata.pop("config", None))
        system = SYSTEMS[config.task](config, **metadata)
        system.load_state_dict(tensors)
    except (ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is not a valid model: {' '.join(str(error).split())}") from None
    return system.to(device).eval()
