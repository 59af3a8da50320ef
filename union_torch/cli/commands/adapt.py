from argparse import Namespace

from union_torch._writing import check_writable, updating
from union_torch.cli.commands import _kinds
from union_torch.cli.commands._shared import expand_all, load_as, method_options
from union_torch.cli.output import printable
from union_torch.systems import Recognizer
from union_torch.training import adapt


def run(arguments: Namespace) -> None:
    options = {"method": arguments.method, "normalize_text": arguments.normalize_text, **method_options(arguments)}
    with updating(arguments.model, arguments.out):
        system, rows = load_as(Recognizer, arguments), expand_all(arguments.inputs)
        check_writable(arguments.out, _kinds.model(system.config.task))
        adapt(system, rows, **options).save(arguments.out)
    print(f"{printable(arguments.out)}\tadapted to {len(rows)} recordings")
