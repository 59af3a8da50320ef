"""The arguments that several commands share, and the reading of their values."""

import re
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from union_torch import registry
from union_torch._files import from_os
from union_torch.cli.output import complain
from union_torch.registry import roles

MODELS = "a model file, the built-in english or speaker-background, or Whisper or a CTC network as hf:NAME"
_NOISES = "a file or folder, band[:2-3], narrow[:HZ], moving, ringtone, white, burst:SHARE[@POSITION]:NOISE, or A+B"


class Parser(ArgumentParser):
    """``all_methods`` is whether its help names the methods that are not recommended too."""

    def __init__(self, all_methods: bool = False, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._all_methods = all_methods
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that "--snr -5,0" is a value, not an option.

    def listed(self, methods: registry.Registry) -> str:
        names = [entry.name for entry in methods.entries(everything=self._all_methods)]
        hidden = len(list(methods)) - len(names)
        return ", ".join(names) + (f" (--all-methods shows {hidden} more)" if hidden else "")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = super().parse_known_args(args, namespace)
        if rest and (nearest := get_close_matches(rest[0].partition("=")[0], self._option_string_actions, 1)):
            self.error(f"unrecognized arguments: {rest[0]}; did you mean {nearest[0]}?")
        return parsed, rest

    def error(self, message: str) -> NoReturn:
        complain(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


class _Repeatable(Action):
    """An option whose second value must not put the first aside in silence."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: Any, option: str | None = None) -> None:
        given = vars(namespace).setdefault("given", set())
        if self.dest in given:
            values = self.join(getattr(namespace, self.dest), values)
        given.add(self.dest)
        setattr(namespace, self.dest, values)

    def join(self, earlier: Any, later: Any) -> Any:
        raise NotImplementedError


class Gathered(_Repeatable):
    """For a list that may be given in parts. Its ``const`` is what goes between them, if that is not a comma."""

    def join(self, earlier: Any, later: Any) -> Any:
        return earlier + later if isinstance(later, list) else f"{earlier}{self.const or ','}{later}"


class Once(_Repeatable):
    """For a file that is read."""

    def join(self, earlier: Any, later: Any) -> Any:
        if earlier != later:
            raise ArgumentError(self, "it was given twice, and takes one file; join the two")
        return later


def add_inputs(parser: Parser) -> None:
    parser.add_argument("model", help=MODELS)
    add_recordings(parser)


def add_recordings(parser: Parser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="audio files, folders, manifests, or - for standard input"
    )


def add_update(parser: Parser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write; may be the same one")
    add_overwrite(parser)


def add_overwrite(parser: Parser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace a file though it is no old result")


def add_inference(parser: Parser, formats: list[str]) -> None:
    add_inputs(parser)
    add_method(parser)
    add_format(parser, formats)
    add_out(parser)


def add_out(parser: Parser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the results here, whole or not at all")
    add_overwrite(parser)


def add_format(parser: Parser, formats: list[str]) -> None:
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--format", choices=formats, default=formats[0], help="how to write the results")
    style.add_argument("--json", dest="format", action="store_const", const="json", help="the same as --format json")


def add_method(parser: Parser) -> None:
    parser.add_argument(
        "--scoring", metavar="NAME", help=f"{parser.listed(registry.scorers)}; the model's own if omitted"
    )
    parser.add_argument("--order", type=int, help="the order of union, or the highest for a scorer that chooses")
    parser.add_argument(
        "--compensation",
        metavar="NAME",
        help=f"{parser.listed(registry.compensators)}; none if only --scoring is given",
    )
    parser.add_argument(
        "--noise-estimate",
        default=roles.USUAL_NOISE_ESTIMATE,
        metavar="HOW",
        help=f"{parser.listed(registry.noise_estimates)}, or a recording of the noise",
    )
    add_signal(parser)
    add_device(parser)


def add_signal(parser: Parser) -> None:
    parser.add_argument(
        "--channel", type=_channel, metavar="N", help="hear only this channel, from 1; or union or beamform, for all"
    )
    parser.add_argument("--enhance", action="store_true", help="unite the enhanced sound with the sound as it came")
    parser.add_argument("--detect", action=BooleanOptionalAction, help="whether the model hears only the speech")
    parser.add_argument(
        "--batch-seconds", type=float, metavar="S", help="the most sound in a batch; lower it to save memory"
    )
    stages = f"{roles.NONE}, {parser.listed(registry.signal_stages)}"
    parser.add_argument(
        "--stages",
        action=Gathered,
        metavar="A,B",
        help=f"run these on the audio first: {stages}; the model's own if omitted",
    )


def add_together(parser: Parser) -> None:
    parser.add_argument(
        "--together", action="store_true", help="the inputs are one event on several devices; unite them into one text"
    )


def add_noise(parser: Parser, snrs: str, purpose: str) -> None:
    parser.add_argument("--noise", action="append", metavar="SPEC", help=f"{purpose} noise: {_NOISES}; may be repeated")
    rooms = "a T60 in seconds such as 0.6 or 0.2-0.8, or a file or folder of impulse responses"
    parser.add_argument("--room", action="append", metavar="SPEC", help=f"{purpose} room: {rooms}; may be repeated")
    parser.add_argument(
        "--snr", action=Gathered, type=_numbers, default=snrs, metavar="DB,DB", help=f"its levels; {snrs} if omitted"
    )


def add_grammar(parser: Parser) -> None:
    limit = parser.add_mutually_exclusive_group()
    limit.add_argument(
        "--grammar", action=Once, metavar="FILE", help="what may be said, in the JSpeech Grammar Format (JSGF)"
    )
    limit.add_argument(
        "--words",
        action=Gathered,
        const="\n",
        type=from_os,
        metavar="A,B",
        help='exactly one of these is said, as in "yes,no,call home"',
    )
    limit.add_argument(
        "--phrases", action=Once, dest="words", type=Path, metavar="FILE", help="the same, with one on each line"
    )
    parser.add_argument("--language", help="as in de or german, for Whisper; it finds that itself if omitted")
    add_dictionary(parser)
    parser.add_argument("--beam", type=float, help="how far behind a path may fall; inf makes the search exact")


def add_dictionary(parser: Parser) -> None:
    parser.add_argument(
        "--dictionary", action=Once, metavar="FILE", help="pronunciations of your own, for a model of phones"
    )


def add_as_written(parser: Parser) -> None:
    parser.add_argument("--as-written", action="store_true", help="print the phrase as you wrote it, not as it is said")


def add_false_alarms(parser: Parser) -> None:
    parser.add_argument(
        "--false-alarms", type=float, default=1, metavar="N", help="how many phrases an hour of other talk may give"
    )


def add_answer(parser: Parser) -> None:
    add_grammar(parser)
    parser.add_argument("--n-best", type=count, default=1, metavar="N", help="list N distinct strings; needs --json")
    add_as_written(parser)
    parser.add_argument(
        "--reject",
        action=BooleanOptionalAction,
        help="give no words unless they fit well; or always give the best phrase",
    )
    parser.add_argument(
        "--min-confidence", dest="reject", type=float, metavar="P", help="reject below this, from 0 to 1"
    )


def add_text(parser: Parser) -> None:
    parser.add_argument("--normalize-text", action=BooleanOptionalAction, help="of case, punctuation and numerals")


def add_job(parser: Parser) -> None:
    add_device(parser)
    parser.add_argument("--devices", type=count, default=1, metavar="N", help="GPUs or CPU processes on each node")
    parser.add_argument("--nodes", type=count, default=1, metavar="N", help="machines; torchrun sets both itself")


def add_seed(parser: Parser) -> None:
    parser.add_argument("--seed", type=_seed, default=0, help="the same seed gives the same result")


def add_device(parser: Parser) -> None:
    parser.add_argument("--device", default="auto", help="cpu, cuda or cuda:N; auto takes a GPU if there is one")
    parser.add_argument("--backend", choices=["reference", "cpu", "triton"], help="the kernels; the fastest if omitted")


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"expected a whole number from 0 to {2**32 - 1}, not {text!r}")
    return int(text)


def duration(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 86_400:
            return float(text)
    raise ArgumentTypeError(f"expected a number of seconds up to a day, not {text!r}")


def count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1000:
        raise ArgumentTypeError(f"expected a whole number from 1 to 1000, not {text!r}")
    return int(text)


def _channel(text: str) -> int | str:
    if text not in (roles.UNITED, roles.BEAMFORMER) and not text.isdecimal():
        raise ArgumentTypeError(f"expected a number from 1, union or beamform, not {text!r}")
    return count(text) if text.isdecimal() else text


def _numbers(text: str) -> list[float]:
    with suppress(ValueError):
        numbers = [float(part) for part in text.split(",")]
        if all(abs(number) <= 200 for number in numbers):
            return numbers
    raise ArgumentTypeError(f"expected numbers separated by commas, from -200 to 200, not {text!r}")
