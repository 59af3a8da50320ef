"""The model file: safetensors, with one JSON entry of metadata. ``docs/reference/files.md`` defines it."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from union_torch._files import PathLike
from union_torch._overwriting import note_input
from union_torch._writing import replacing
from union_torch.config import Config
from union_torch.migrations.model_files import FORMAT_VERSION, migrate
from union_torch.registry import NotRegisteredError

BUILT_IN = {path.stem: path for path in (Path(__file__).parents[2] / "models").glob("*.safetensors")}
_KEY = "union_torch"
_MAX_BYTES = 2 << 30


def write_model(path: PathLike, tensors: Mapping[str, Tensor], metadata: Mapping[str, Any]) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, **metadata}, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_bytes(
            save({name: tensor.cpu().contiguous() for name, tensor in tensors.items()}, {_KEY: header})
        )


def read_model(path: PathLike) -> tuple[Config, dict[str, Any], dict[str, Tensor]]:
    """The config, the rest of the metadata and the tensors, checked and brought up to the present format."""
    note_input(path)
    version, metadata, tensors = _read(path)
    with blaming(path):
        migrate(version, metadata, tensors)
        config = Config.from_dict(metadata.pop("config", None))
        for name in ("labels", "environments"):
            if not isinstance(metadata.get(name), list) or not all(isinstance(item, str) for item in metadata[name]):
                raise ValueError(f"its {name} must be a list of names")
        for name, tensor in tensors.items():
            if tensor.isnan().any():
                raise ValueError(f"its {name} holds NaN")
    return config, metadata, tensors


def glance(path: PathLike) -> tuple[str, list[str], dict[str, Tensor]] | None:
    """The task, the labels and the tensors of a model, which need not load. ``None`` if the file is no model."""
    with suppress(ValueError, LookupError, TypeError):
        version, metadata, tensors = _read(path)
        migrate(version, metadata, tensors)
        return metadata["config"]["task"], list(metadata["labels"]), tensors
    return None


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Turn what goes wrong in making a model of a file's contents into one error that names the file."""
    try:
        yield
    except NotRegisteredError as error:
        raise ValueError(
            f"{path} needs the {error.kind} {error.name!r}, which is not registered; import the code that registers "
            "it before loading the model, or name that code with --plugin"
        ) from None
    except (ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is not a valid model: {' '.join(str(error).split())}") from None


def _read(path: PathLike) -> tuple[int, dict[str, Any], dict[str, Tensor]]:
    """Return the format's version, the rest of the metadata, and the tensors."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"the model {path} {'is not a file' if Path(path).exists() else 'does not exist'}")
    if Path(path).stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a model file; the limit is {_MAX_BYTES >> 30} GiB")
    try:
        # safetensors takes only names that are valid UTF-8, which an ASCII locale's are not.
        with _readable(Path(path)) as name, safe_open(name, "pt") as file:
            metadata = json.loads((file.metadata() or {}).get(_KEY, "null"))
            version = metadata.pop("format_version", None) if isinstance(metadata, dict) else None
            if type(version) is not int or version < 1:
                raise ValueError(f"{path} is a safetensors file, but not a union_torch model")
            if version > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format {version}, but this release reads up to {FORMAT_VERSION}; upgrade union-torch"
                )
            return version, metadata, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a model file, or is cut short or damaged: {error}") from None


@contextmanager
def _readable(path: Path) -> Iterator[Path]:
    if str(path).isprintable():
        yield path
        return
    with TemporaryDirectory(prefix="union-torch-") as folder:
        yield Path(shutil.copy(path, Path(folder, "model")))
