import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from union_torch._files import describe
from union_torch._overwriting import Kind, claim, holding, note_input
from union_torch.cli.commands._shared import load_as
from union_torch.cli.output import complain, printable
from union_torch.data.folders import AUDIO_SUFFIXES, find_audio
from union_torch.data.writing import MARK
from union_torch.systems import Enhancer
from union_torch.systems.enhancement.files import enhance_file
from union_torch.systems.sound.stages import make_stages, stage_names


def run(arguments: Namespace) -> int:
    """A bad recording is reported, the rest are still done, and the exit status says so."""
    make_stages(stages := stage_names(arguments.stages), 16_000)  # A bad list is one error, and not one for each file.
    jobs, enhancer, failed = _plan(arguments.inputs, arguments.out), load_as(Enhancer, arguments), False
    for source, out in jobs:
        try:
            enhance_file(source, out, enhancer, stages)
        except (ValueError, OSError) as error:
            complain(f"error: {describe(error)}")
            failed = True
        else:
            print(printable(str(out)), flush=True)
    return int(failed)


def _plan(inputs: Sequence[str], out: str) -> list[tuple[Path, Path]]:
    """Where each recording goes. Nothing is written unless every one has a place of its own that is no input."""
    paths, folder = list(map(Path, inputs)), Path(out)
    if len(paths) == 1 and not paths[0].is_dir() and not folder.is_dir() and not out.endswith(("/", os.sep)):
        jobs = [(paths[0], folder)]
    elif folder.is_file() or (not folder.exists() and folder.suffix.lower() in AUDIO_SUFFIXES):
        raise ValueError(f"--out must be a folder for a folder or for several inputs, and {out} names a file")
    else:
        jobs = []
        for path in paths:
            files = find_audio(path) if path.is_dir() else [path]
            if not files:
                raise ValueError(f"the folder {path} holds no audio files")
            jobs += [
                (file, folder / _named(file.relative_to(path if path.is_dir() else path.parent))) for file in files
            ]
    for source, _ in jobs:
        note_input(source)
    taken = dict[Path, Path]()
    for source, target in jobs:
        claim(target, Kind("enhanced sound", holding(MARK)))
        if taken.setdefault(target.resolve(), source) != source:
            raise ValueError(
                f"{taken[target.resolve()]} and {source} would both be written to {target}; give their folder instead"
            )
    return jobs


def _named(name: Path) -> Path:
    return name if name.suffix.lower() in AUDIO_SUFFIXES else name.with_name(f"{name.name}.wav")
