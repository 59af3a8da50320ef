"""Saving a figure."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from union_torch._files import PathLike
from union_torch._writing import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_picture(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise ValueError(f"the picture {path} must end in one of {', '.join(_PICTURES)}")


def save_picture(path: PathLike, draw: Callable[[], "Figure"]) -> None:
    check_picture(path)
    with replacing(path) as temporary:
        draw().savefig(temporary, dpi=100)
