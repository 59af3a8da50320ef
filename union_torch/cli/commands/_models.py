"""Writing a model that is made of another, for ``enroll``, ``speakers``, ``adapt`` and ``evaluate --store``."""

import warnings
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from union_torch.systems.model.file import speakers_in


def keep_people(arguments: Namespace, kept: Collection[str]) -> None:
    """Refuse to write over another model's people, unless the new model has them too or that was asked for."""
    if not arguments.overwrite and (names := _lost(arguments.model, arguments.out, kept)):
        raise ValueError(
            f"{arguments.out} holds the voices of {names}, which would be lost; to add to them, give it as the model "
            "too, or to erase them, give --overwrite"
        )


def warn_of_people(model: str, out: str, kept: Collection[str] = ()) -> None:
    """For the commands that are not about people, and have always written where they were told to."""
    if names := _lost(model, out, kept):
        warnings.warn(f"{out} holds the voices of {names}, which will be lost; Ctrl-C keeps them", stacklevel=2)


def _lost(model: str, out: str, kept: Collection[str]) -> str:
    if not Path(out).is_file() or (Path(model).exists() and Path(out).samefile(model)):
        return ""
    lost = [name for name in speakers_in(out) if name not in kept]
    return ", ".join(map(repr, lost[:3])) + (f" and {len(lost) - 3} more" if len(lost) > 3 else "")
