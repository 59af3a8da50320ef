from argparse import Namespace
from typing import Any

from union_torch._distributed import rank
from union_torch._files import check_writable
from union_torch.cli.commands._shared import choose_device
from union_torch.cli.output import printable
from union_torch.config import Config, settings

_LITERALS = {"true": True, "false": False, "null": None, "none": None}


def run(arguments: Namespace) -> None:
    overrides = {name: _value(getattr(arguments, name), field) for name, field in settings() if name in arguments}
    config = Config.load(arguments.config, overrides)
    device = choose_device(arguments.device)
    check_writable(arguments.out)

    from union_torch.training import train  # Lightning takes seconds to import, so the quick checks come first.

    names = ("environments", "seed", "devices", "nodes", "cache", "checkpoints", "metrics")
    options = {name: getattr(arguments, name) for name in names}
    noise = {"noises": arguments.noise or (), "snrs_db": arguments.snr}
    system = train(config, arguments.train, arguments.dev, device=device, progress=True, **noise, **options)
    if rank() == 0:
        system.save(arguments.out)
        print(f"{printable(arguments.out)}\t{len(system.labels)} {config.task}")


def _value(text: str, field: Any) -> Any:
    if field.type is str:
        return text
    return int(text) if text.removeprefix("-").isdecimal() else _LITERALS.get(text.lower(), text)
