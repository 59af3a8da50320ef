from argparse import Namespace

from union_torch.cli.output import printable
from union_torch.data import prepare


def run(arguments: Namespace) -> None:
    for path, utterances in prepare(arguments.recipe, arguments.source, arguments.out, seed=arguments.seed).items():
        print(f"{printable(str(path))}\t{len(utterances)} recordings")
