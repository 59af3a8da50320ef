from argparse import Namespace

from union_torch import registry
from union_torch.cli.output import print_table


def run(arguments: Namespace) -> None:
    for methods in registry.ALL:
        if rows := methods.rows():
            print_table(f"{methods.kind.capitalize()}s", ["Name", "What it does", "Needs"], rows, labels=3)
