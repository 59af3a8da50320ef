from argparse import Namespace
from dataclasses import replace

from union_torch._writing import check_writable, updating
from union_torch.cli.commands import _kinds
from union_torch.cli.commands._shared import expand_all, load_as
from union_torch.cli.output import printable
from union_torch.data.text import normalize
from union_torch.systems import SpeakerIdentifier
from union_torch.training import enroll


def run(arguments: Namespace) -> None:
    name = normalize(arguments.speaker or "")
    with updating(arguments.model, arguments.out):
        system = load_as(SpeakerIdentifier, arguments)
        rows = [replace(row, speaker=row.speaker or name) for row in expand_all(arguments.inputs)]
        if nameless := [row for row in rows if not row.speaker]:
            raise ValueError(f"nothing says who speaks in {nameless[0]}; give --speaker, or a manifest with speakers")
        replaced = {row.speaker or "" for row in rows if arguments.replace}
        check_writable(arguments.out, _kinds.model(system.config.task, lambda: replaced, system))
        enrolled = enroll(system, rows, seed=arguments.seed, replace=arguments.replace)
        enrolled.save(arguments.out)
    print(f"{printable(arguments.out)}\t{len(enrolled.labels)} speakers")
