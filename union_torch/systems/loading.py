"""Opening a saved system."""

import torch

from union_torch._files import PathLike
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.registry import NotRegisteredError
from union_torch.systems.identifier import SpeakerIdentifier
from union_torch.systems.migrations import migrate
from union_torch.systems.model_file import read_model
from union_torch.systems.recognizer import Recognizer

SYSTEMS: dict[str, type[Recognizer | SpeakerIdentifier]] = {"words": Recognizer, "speakers": SpeakerIdentifier}


@standard_torch(grad=False)
def load(path: PathLike, device: torch.device | str = "cpu") -> Recognizer | SpeakerIdentifier:
    """Read a model file. This runs no pickle, and imports nothing that the file names."""
    version, metadata, tensors = read_model(path)
    try:
        migrate(version, metadata, tensors)
        config = Config.from_dict(metadata.pop("config", None))
        for name in ("labels", "environments"):
            if not isinstance(metadata.get(name), list) or not all(isinstance(item, str) for item in metadata[name]):
                raise ValueError(f"its {name} must be a list of names")
        for name in (name for name, tensor in tensors.items() if tensor.isnan().any()):
            raise ValueError(f"its {name} holds NaN")
        system = SYSTEMS[config.task](config, **metadata)
        system.load_state_dict(tensors)
    except NotRegisteredError as error:
        raise ValueError(
            f"{path} needs the {error.kind} {error.name!r}, which is not registered; import the code that registers "
            "it before loading the model, or name that code with --plugin"
        ) from None
    except (ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is not a valid model: {' '.join(str(error).split())}") from None
    return system.to(device).eval()
