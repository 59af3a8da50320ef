"""The ``union-torch`` command: argument parsing and printing."""

import codecs
import gc
import io
import os
import runpy
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from union_torch._files import describe
from union_torch._overwriting import OverwriteError, guarding_files, note_input
from union_torch._signals import Stopped, stopping_on_signals
from union_torch.cli.output import complain
from union_torch.cli.parser import early_arguments, make_parser


def run() -> NoReturn:
    """The program. Collecting garbage among the objects that imports make would cost it most of a second."""
    gc.set_threshold(200_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A label that the terminal cannot show must not lose results. ASCII is the locale of a job that set none.
            plain = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if plain else None, errors="backslashreplace")
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with stopping_on_signals(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            began = time.monotonic()
            early = early_arguments(arguments)
            plugin_files = load_plugins(early.plugin)
            parsed = make_parser(early.all_methods).parse_args(arguments, Namespace(began=began, plugins=early.plugin))
            # Each command imports only what it needs, and none does before the arguments are known to be right.
            command = import_module(f"{__name__}.commands.{parsed.command}")
            with guarding_files(getattr(parsed, "overwrite", False)), _using_backend(parsed):
                for file in plugin_files:
                    note_input(file)
                status = command.run(parsed)
        sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
    except Stopped as stop:
        complain(f"stopped by {stop.signal.name}")
        return 128 + stop.signal
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python's own last flush fails too.
        return 141
    except (ValueError, OSError, ImportError, OverwriteError) as error:
        if os.environ.get("UNION_TORCH_TRACEBACK"):
            raise
        if os.environ.get("LOCAL_RANK", "0") == "0" or not hasattr(error, "problems"):  # All ranks share those.
            for problem in getattr(error, "problems", [describe(error)]):
                complain(f"error: {problem}")
        return 1
    except MemoryError:
        complain("error: out of memory")
        return 1
    except RuntimeError as error:
        on_gpu, on_cpu = type(error).__name__ == "OutOfMemoryError", "DefaultCPUAllocator" in str(error)
        if not (on_gpu or on_cpu) or os.environ.get("UNION_TORCH_TRACEBACK"):
            raise
        advice = "lower --batch-seconds, or in training, training.batch_frames or gradient.batch_frames"
        complain(f"error: the {'GPU' if on_gpu else 'machine'} is out of memory; {advice}")
        return 1


@contextmanager
def _using_backend(parsed: Namespace) -> Iterator[None]:
    """It goes in the environment, so that the other processes of a job have it too."""
    if not getattr(parsed, "backend", None):
        yield
        return
    from union_torch.kernels.backends import PREFERENCE, obstacle
    from union_torch.kernels.gpus import choose_device

    if reason := obstacle(parsed.backend, choose_device(parsed.device)):
        raise ValueError(f"--backend {parsed.backend} cannot run: {reason}")
    before, os.environ[PREFERENCE] = os.environ.get(PREFERENCE, ""), parsed.backend
    try:
        yield
    finally:
        os.environ[PREFERENCE] = before


def load_plugins(sources: Sequence[str]) -> list[str]:
    """Run them, and return their files."""
    files = []
    for source in sources:
        if not source.endswith(".py"):
            files.append(getattr(import_module(source), "__file__", None) or "")
        elif Path(source).is_file():
            files.append(source)
            runpy.run_path(source, run_name=Path(source).stem)
        else:
            raise FileNotFoundError(f"the plugin {source} does not exist")
    return files


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain(f"warning: {message}")
