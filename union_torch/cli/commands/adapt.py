from argparse import Namespace

from union_torch._writing import updating
from union_torch.cli.commands._models import warn_of_people
from union_torch.cli.commands._shared import expand_all, load_as, method_options
from union_torch.cli.output import printable
from union_torch.systems import Recognizer
from union_torch.training import adapt


def run(arguments: Namespace) -> None:
    options = {"method": arguments.method, "normalize_text": arguments.normalize_text, **method_options(arguments)}
    with updating(arguments.model, arguments.out):
        system, rows = load_as(Recognizer, arguments), expand_all(arguments.inputs)
        warn_of_people(arguments.model, arguments.out)
        adapt(system, rows, **options).save(arguments.out)
    print(f"{printable(arguments.out)}\tadapted to {len(rows)} recordings")
