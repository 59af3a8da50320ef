from argparse import Namespace

from union_torch import registry
from union_torch.cli.output import print_table


def run(arguments: Namespace) -> None:
    shown = 0
    for methods in registry.ALL:
        header = ["Name", "What it does", "Needs"]
        entries = methods.entries(everything=arguments.all_methods)
        rows = [[entry.name, entry.help, entry.needs_in_words] for entry in entries]
        if arguments.all_methods:
            header.append("Standing")
            rows = [[*row, entry.standing.value] for row, entry in zip(rows, entries, strict=True)]
        print_table(f"{methods.kind.capitalize()}s", header, rows, labels=len(header))
        shown += len(entries)
    if hidden := sum(len(list(methods)) for methods in registry.ALL) - shown:
        print(f"These are the recommended methods. --all-methods lists {hidden} more.")
