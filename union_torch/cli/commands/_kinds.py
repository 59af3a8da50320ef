"""The kinds of file that the commands write, and how an old one is known by what it holds."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from union_torch._overwriting import Kind, OverwriteError, holding

PICTURE = Kind("a plot", holding("Matplotlib"))
REPORT = Kind("a report of doctor", holding(r"(?m)^Stage +Check +Result +Detail\r?$"))
EVALUATION = Kind(
    "part of an evaluation",
    holding(
        r"\A(\n\Z|(column,)?noise,snr_db,scoring,|scoring,compensation,stages,|.*,scoring,compensation,truth,guess"
        r"|<!doctype html>[^!]*default-src 'none'; img-src data:; style-src 'unsafe-inline')"
    ),
)
# The first line of text, JSON and CTM. Kaldi's form is that of any text, so only its checksum tells.
_LINES = (
    r"(-|[^\t\n]*\.\w{2,5})( at \S+ s)?\t",
    r'\{"audio": ".*"(score|missing)": ',
    r"\S+ \d+( \d+\.\d{3}){2} \S+\r?\n",
)
_DOCUMENTS = {"srt": r"1\r?\n[\d:,]+ --> ", "vtt": r"WEBVTT\r?\n", "textgrid": 'File type = "ooTextFile"'}
_MODELS = {"words": "a recogniser", "speakers": "a speaker identifier", "enhancement": "an enhancer"}
_MEANS = "acoustic_model.means"
_NAMED = 3


def results(style: str) -> Kind:
    """Subtitles that are not known to be ours are replaced only by subtitles."""
    starts = [*_LINES, _DOCUMENTS[style]] if style in _DOCUMENTS else _LINES
    return Kind("a file of results", holding(rf"\A({'|'.join(starts)})"))


def model(task: str, retrained: Callable[[], Collection[str]] = tuple, source: Any = None) -> Kind:
    """A model for that task, whose people would all live on in the new one.

    Args:
        task: As in a config.
        retrained: Gives the people who are to get new voices.
        source: The model that the new one is made of.
    """
    return Kind(_MODELS[task], partial(_is_model, task, retrained, source), has_checksum=False)


def _is_model(task: str, retrained: Callable[[], Collection[str]], source: Any, path: Path) -> bool:
    from union_torch.systems.model.file import glance  # It needs torch, which doctor does without.

    old = glance(path)
    if old is None or old[0] != task:
        return False
    if task != "speakers":
        return True
    kept = {} if source is None else _voices(source.labels, source.state_dict())
    renewed = retrained()
    lost = [name for name, voice in _voices(*old[1:]).items() if name not in renewed and kept.get(name) != voice]
    if lost:
        names = ", ".join(map(repr, lost[:_NAMED])) + (f" and {len(lost) - _NAMED} more" if lost[_NAMED:] else "")
        way = "name another" if source is None else "to keep them, give it as the model too"
        raise OverwriteError(
            f"{path} holds the voices of {names}, which would be lost; {way}, or to erase them, give --overwrite"
        )
    return True


def _voices(labels: Collection[str], tensors: Mapping[str, Any]) -> dict[str, list[Any]]:
    """A network has no weights of each speaker's own, so there the names must do."""
    return {name: tensors[_MEANS][row].tolist() if _MEANS in tensors else [] for row, name in enumerate(labels)}
