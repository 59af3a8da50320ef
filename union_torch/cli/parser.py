"""The commands and their arguments. Nothing here imports torch, so that ``--help`` is quick."""

import math
import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError
from contextlib import suppress
from typing import Any, NoReturn

from union_torch import __version__
from union_torch.cli.output import complain
from union_torch.config import preset_files, settings

_SCORERS = "product, union (with an order) or posterior"


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that "--snr -5,0" is a value, not an option.

    def error(self, message: str) -> NoReturn:
        complain(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog="union-torch",
        description="Recognise words and speakers when an unknown part of the signal is corrupt.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_arguments in (_demo, _prepare, _train, _recognize, _identify, _evaluate, _doctor):
        name, summary = add_arguments.__name__.lstrip("_"), add_arguments.__doc__
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _demo(parser: ArgumentParser) -> None:
    """Train on synthetic speech, add a ring tone, and compare the models."""
    parser.add_argument("--out", default="demo", metavar="DIR", help="where to leave the models and samples")


def _prepare(parser: ArgumentParser) -> None:
    """Write train.csv, dev.csv and test.csv for a corpus."""
    parser.add_argument("recipe", help="fsdd, an4, or folders for a folder of recordings for each speaker")
    parser.add_argument("source", help="the corpus folder")
    parser.add_argument("out", help="the folder to write to")
    _add_seed(parser)


def _train(parser: ArgumentParser) -> None:
    """Train a word recogniser or a speaker identifier on clean recordings."""
    parser.usage = "%(prog)s --config CONFIG --train MANIFEST [--dev MANIFEST] --out MODEL [options]"
    parser.add_argument("--config", required=True, help=f"a YAML file or a preset: {', '.join(preset_files())}")
    parser.add_argument("--train", required=True, metavar="MANIFEST", help="the training data")
    parser.add_argument("--dev", metavar="MANIFEST", help="data to tune on; part of the training data if omitted")
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    _add_seed(parser)
    _add_device(parser)
    group = parser.add_argument_group("Settings that override the config")
    for name, setting in settings():
        group.add_argument(f"--{name}", default=SUPPRESS, metavar="VALUE", help=setting.metadata["help"])


def _recognize(parser: ArgumentParser) -> None:
    """Print the words in recordings."""
    _add_inference(parser)


def _identify(parser: ArgumentParser) -> None:
    """Print who speaks in recordings."""
    _add_inference(parser)


def _evaluate(parser: ArgumentParser) -> None:
    """Measure a model's accuracy, clean and in noise."""
    parser.add_argument("model", help="the model file")
    parser.add_argument("manifest", help="recordings with their text or speaker")
    parser.add_argument("--scoring", metavar="A,B", help=f"the scorers to compare: {_SCORERS}, such as union:2")
    parser.add_argument("--order", type=int, help="the order for the scorers that take one and name none")
    parser.add_argument(
        "--noise",
        action="append",
        metavar="SPEC",
        help="band, band:2-3, ringtone, white, or a file or folder; may be repeated",
    )
    parser.add_argument(
        "--snr",
        type=_numbers,
        default="20,10,0",
        metavar="DB,DB",
        help="the levels of the noise; %(default)s if omitted",
    )
    parser.add_argument("--repeats", type=int, default=1, help="noisy copies of each recording")
    parser.add_argument("--out", required=True, metavar="DIR", help="where to write the results")
    _add_seed(parser)
    _add_device(parser)


def _doctor(parser: ArgumentParser) -> None:
    """Print versions and devices, and check each usable back end against the reference."""


def _add_inference(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="the model file")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="audio files, folders or manifests")
    parser.add_argument("--scoring", metavar="NAME", help=f"{_SCORERS}; the model's own if omitted")
    parser.add_argument("--order", type=int, help="the order of union, or the highest for a scorer that chooses")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each recording")
    _add_device(parser)


def _add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=_seed, default=0, help="the same seed gives the same result")


def _add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="cpu, cuda or cuda:N; auto takes a GPU if there is one")


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"expected a whole number from 0 to {2**32 - 1}, not {text!r}")
    return int(text)


def _numbers(text: str) -> list[float]:
    with suppress(ValueError):
        if all(map(math.isfinite, numbers := [float(part) for part in text.split(",")])):
            return numbers
    raise ArgumentTypeError(f"expected numbers separated by commas, not {text!r}")
