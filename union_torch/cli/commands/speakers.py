from argparse import Namespace

from union_torch._writing import check_writable, updating
from union_torch.cli.commands import _kinds
from union_torch.cli.commands._shared import load_as
from union_torch.cli.output import printable
from union_torch.data.text import normalize
from union_torch.systems import SpeakerIdentifier


def run(arguments: Namespace) -> None:
    if bool(arguments.remove) != bool(arguments.out):
        raise ValueError("--remove and --out go together; --out may be the model itself")
    if arguments.remove:
        with updating(arguments.model, arguments.out):
            system = load_as(SpeakerIdentifier, arguments)
            check_writable(arguments.out, _kinds.model(system.config.task, source=system))
            system = system.without(map(normalize, arguments.remove))
            system.save(arguments.out)
    else:
        system = load_as(SpeakerIdentifier, arguments)
    for name in system.labels:
        print(printable(name))
