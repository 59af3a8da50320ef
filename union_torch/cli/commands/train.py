import os
import shutil
import subprocess
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from union_torch._distributed import rank
from union_torch._signals import Stopped
from union_torch._writing import check_writable
from union_torch.cli.commands import _kinds
from union_torch.cli.output import complain, printable
from union_torch.config import Config, settings
from union_torch.data import read_manifest
from union_torch.kernels.gpus import choose_device

_LITERALS = {"true": True, "false": False, "null": None, "none": None}


def run(arguments: Namespace) -> None:
    overrides = {name: _value(getattr(arguments, name), field) for name, field in settings() if name in arguments}
    overrides |= {} if arguments.normalize_text is None else {"text.normalize": arguments.normalize_text}
    config = Config.load(arguments.config, overrides)
    device = choose_device(arguments.device)
    check_writable(arguments.out, _kinds.model(config.task, partial(_speakers_in, arguments.train)))

    from union_torch.training import train  # Lightning takes seconds to import, so the quick checks come first.

    names = ("environments", "seed", "devices", "nodes", "cache", "metrics")
    options = {name: getattr(arguments, name) for name in names}
    noise = {"noises": arguments.noise or (), "snrs_db": arguments.snr, "rooms": arguments.room or ()}
    folder = Path(arguments.checkpoints or f"{arguments.out}.checkpoints")
    own, fresh = arguments.checkpoints is None, not folder.exists()
    try:
        system = train(
            config, arguments.train, arguments.dev, device=device, checkpoints=folder, progress=True, **noise, **options
        )
    except KeyboardInterrupt:
        if own and fresh:
            _remove_checkpoints(folder)
        raise
    except Stopped as stop:
        if rank() == 0 and any(folder.glob("*.ckpt")):
            complain(f"the same command resumes from {folder}")
            if stop.signal.name == "SIGUSR1":
                _requeue()
        raise
    if rank() == 0:
        system.save(arguments.out)
        if own:
            _remove_checkpoints(folder)
        print(f"{printable(arguments.out)}\t{_summary(system)}")


def _speakers_in(manifest: str) -> set[str]:
    return {row.speaker for row in read_manifest(manifest) if row.speaker}


def _summary(system: Any) -> str:
    if system.config.kind == "phones":
        return f"{len(system.phones.names)} phones in {system.num_classes} classes"
    return f"{len(system.labels)} {system.config.task}" if system.labels else "an enhancer"


def _remove_checkpoints(folder: Path) -> None:
    for path in folder.glob("*.ckpt"):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _requeue() -> None:
    """Ask SLURM to run this job again, as Lightning does on this signal. SLURM answers with SIGTERM."""
    job, program = os.environ.get("SLURM_JOB_ID", ""), shutil.which("scontrol")
    if job.isdecimal() and program and subprocess.run([program, "requeue", job], check=False).returncode:
        complain(f"warning: scontrol could not requeue job {job}")


def _value(text: str, field: Any) -> Any:
    if field.type is str:
        return text
    return int(text) if text.removeprefix("-").isdecimal() else _LITERALS.get(text.lower(), text)
