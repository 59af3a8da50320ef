"""Opening a saved system."""

from difflib import get_close_matches
from pathlib import Path

import torch

from union_torch._files import PathLike
from union_torch._names import look_up
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.registry import NotRegisteredError
from union_torch.systems.ctc_recognizer import PREFIX, CTCRecognizer
from union_torch.systems.enhancer import Enhancer
from union_torch.systems.identifier import SpeakerIdentifier
from union_torch.systems.migrations import migrate
from union_torch.systems.model_file import read_model
from union_torch.systems.phone_recognizer import PhoneRecognizer
from union_torch.systems.recognizer import Recognizer

AnyModel = Recognizer | SpeakerIdentifier | Enhancer
SYSTEMS: dict[str, type[AnyModel]] = {"words": Recognizer, "speakers": SpeakerIdentifier, "enhancement": Enhancer}
BUILT_IN = {path.stem: path for path in (Path(__file__).parents[1] / "models").glob("*.safetensors")}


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
    version, metadata, tensors = read_model(path)
    try:
        migrate(version, metadata, tensors)
        config = Config.from_dict(metadata.pop("config", None))
        for name in ("labels", "environments"):
            if not isinstance(metadata.get(name), list) or not all(isinstance(item, str) for item in metadata[name]):
                raise ValueError(f"its {name} must be a list of names")
        for name in (name for name, tensor in tensors.items() if tensor.isnan().any()):
            raise ValueError(f"its {name} holds NaN")
        kind = PhoneRecognizer if config.units.kind == "phones" else SYSTEMS[config.task]
        system = kind.restore(config, metadata, tensors)
    except NotRegisteredError as error:
        raise ValueError(
            f"{path} needs the {error.kind} {error.name!r}, which is not registered; import the code that registers "
            "it before loading the model, or name that code with --plugin"
        ) from None
    except (ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is not a valid model: {' '.join(str(error).split())}") from None
    return system.to(device).eval()
