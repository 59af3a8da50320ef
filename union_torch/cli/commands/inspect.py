from argparse import Namespace

from union_torch._writing import check_writable
from union_torch.cli.commands import _kinds
from union_torch.cli.commands._shared import method_options
from union_torch.cli.output import printable
from union_torch.evaluation import inspect
from union_torch.evaluation.pictures import check_picture
from union_torch.kernels.gpus import choose_device
from union_torch.systems import load


def run(arguments: Namespace) -> None:
    check_picture(arguments.out)
    check_writable(arguments.out, _kinds.PICTURE)
    if len(arguments.audio) > 1 and not arguments.together:
        raise ValueError(
            f"inspect draws one recording, not {len(arguments.audio)}; give --together if they are one event"
        )
    system = load(arguments.model, choose_device(arguments.device))
    inspection = inspect(
        system, arguments.audio if arguments.together else arguments.audio[0], **method_options(arguments)
    )
    inspection.draw(arguments.out)
    print(f"{printable(arguments.out)}\t{printable(inspection.title)}")
