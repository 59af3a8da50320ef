"""Writing a model that is made of another, for ``enroll``, ``speakers``, ``adapt`` and ``evaluate --store``."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from union_torch.systems.model.file import speakers_in


def keep_people(arguments: Namespace, out: str, kept: Collection[str]) -> None:
    """Refuse to write over another model's people, unless the new model has them too or that was asked for."""
    if arguments.overwrite or not Path(out).is_file():
        return
    if Path(arguments.model).exists() and Path(out).samefile(arguments.model):
        return
    if lost := [name for name in speakers_in(out) if name not in kept]:
        names = ", ".join(map(repr, lost[:3])) + (f" and {len(lost) - 3} more" if len(lost) > 3 else "")
        raise ValueError(
            f"{out} holds the voices of {names}, which would be lost; to add to them, give it as the model too, "
            "or to erase them, give --overwrite"
        )
