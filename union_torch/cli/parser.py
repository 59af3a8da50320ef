"""The commands and their arguments. Nothing here imports torch, so that ``--help`` is quick."""

import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any, NoReturn

from union_torch import __version__, registry
from union_torch._files import from_os
from union_torch.cli.output import complain
from union_torch.config import preset_files, settings

_MODELS = "a model file, the built-in english or speaker-background, or a CTC network as hf:NAME"
_NOISES = "a file or folder, band[:2-3], narrow[:HZ], moving, ringtone, white, burst:SHARE[@POSITION]:NOISE, or A+B"


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that "--snr -5,0" is a value, not an option.

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = super().parse_known_args(args, namespace)
        if rest and (nearest := get_close_matches(rest[0].partition("=")[0], self._option_string_actions, 1)):
            self.error(f"unrecognized arguments: {rest[0]}; did you mean {nearest[0]}?")
        return parsed, rest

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
    for add_arguments in (
        _demo,
        _prepare,
        _train,
        _recognize,
        _listen,
        _identify,
        _detect,
        _enhance,
        _evaluate,
        _inspect,
        _enroll,
        _adapt,
        _methods,
        _doctor,
    ):
        name, summary = add_arguments.__name__.lstrip("_"), add_arguments.__doc__
        command = commands.add_parser(name, help=summary, description=summary)
        add_arguments(command)
        _add_plugins(command)
    _add_plugins(parser)
    return parser


def plugins(arguments: Sequence[str] | None) -> list[str]:
    """What ``--plugin`` names. It is read first, so that the help and the choices include what it registers."""
    parser = _Parser(prog="union-torch", add_help=False)
    _add_plugins(parser)
    return ArgumentParser.parse_known_args(parser, arguments)[0].plugin or []


def _add_plugins(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plugin", action="append", metavar="CODE", help="a .py file or a module that registers methods of your own"
    )


def _demo(parser: ArgumentParser) -> None:
    """Train on synthetic speech, add a ring tone, and compare the models."""
    parser.add_argument("--out", default="demo", metavar="DIR", help="where to leave the models and samples")


def _prepare(parser: ArgumentParser) -> None:
    """Write train.csv, dev.csv and test.csv for a corpus."""
    recipes = "fsdd, an4, tidigits, librispeech, speech-commands, common-voice"
    parser.add_argument("recipe", help=f"{recipes}, or folders for a folder of recordings for each speaker")
    parser.add_argument("source", help="the corpus folder")
    parser.add_argument("out", help="the folder to write to")
    _add_seed(parser)


def _train(parser: ArgumentParser) -> None:
    """Train a word recogniser, a speaker identifier or an enhancer."""
    parser.usage = "%(prog)s --config CONFIG --train MANIFEST [--dev MANIFEST] --out MODEL [options]"
    parser.add_argument("--config", required=True, help=f"a YAML file or a preset: {', '.join(preset_files())}")
    parser.add_argument(
        "--train", required=True, metavar="MANIFEST", help="the training data; for an enhancer, a folder will do"
    )
    parser.add_argument("--dev", metavar="MANIFEST", help="data to tune on; part of the training data if omitted")
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    _add_noise(parser, "20,15,10,5", "also train in this")
    parser.add_argument("--environments", action="store_true", help="give each source of noise a model of its own")
    parser.add_argument("--cache", metavar="DIR", help="keep the features here for later runs")
    parser.add_argument(
        "--checkpoints", metavar="DIR", help="keep each epoch here, not in MODEL.checkpoints; the same command resumes"
    )
    _add_text(parser)
    parser.add_argument("--metrics", metavar="DIR", help="write the likelihoods and losses here as CSV")
    _add_seed(parser)
    _add_job(parser)
    group = parser.add_argument_group("Settings that override the config")
    for name, setting in settings():
        group.add_argument(f"--{name}", default=SUPPRESS, metavar="VALUE", help=setting.metadata["help"])


def _recognize(parser: ArgumentParser) -> None:
    """Print the words in recordings."""
    _add_inference(parser, ["text", "json", "ctm", "kaldi"])
    _add_answer(parser)


def _listen(parser: ArgumentParser) -> None:
    """Print the words of each utterance as it ends, from standard input or a microphone."""
    parser.add_argument("model", help=_MODELS)
    parser.add_argument("--rate", type=int, metavar="HZ", help="that of raw 16-bit samples, or of the microphone")
    parser.add_argument(
        "--microphone", nargs="?", const="", metavar="DEVICE", help="listen to the usual one, or one by name or number"
    )
    _add_method(parser)
    _add_answer(parser)
    _add_format(parser, ["text", "json"])
    parser.add_argument("--partial", action="store_true", help="also print the text under way; needs --json")


def _detect(parser: ArgumentParser) -> None:
    """Print the seconds at which speech starts and ends in recordings."""
    _add_recordings(parser)
    known = dict(settings())
    for name in ("threshold", "pause"):
        parser.add_argument(f"--{name}", type=float, default=SUPPRESS, help=known[f"detection.{name}"].metadata["help"])
    parser.add_argument("--channel", type=_count, metavar="N", help="hear only this channel, from 1")
    _add_format(parser, ["text", "json"])
    _add_device(parser)


def _identify(parser: ArgumentParser) -> None:
    """Print who speaks in recordings."""
    _add_inference(parser, ["text", "json", "kaldi"])
    question = parser.add_mutually_exclusive_group()
    question.add_argument("--reject", action="store_true", help='answer "none of them" if no speaker fits well')
    question.add_argument(
        "--claim", type=from_os, metavar="SPEAKER", help="accept or reject each recording as this speaker's"
    )


def _enhance(parser: ArgumentParser) -> None:
    """Turn down ring tones, sirens and other sounds that are not speech."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="audio files, folders, or - for standard input")
    parser.add_argument("--out", required=True, metavar="PATH", help="a file for a file, and otherwise a folder")
    parser.add_argument("--model", default="speech-enhancer", help="an enhancer of your own, for the union stage")
    parser.add_argument("--stages", default="union", metavar="A,B", help=f"in order: {_listed(registry.signal_stages)}")
    _add_device(parser)


def _evaluate(parser: ArgumentParser) -> None:
    """Measure a model's accuracy, clean and in noise."""
    parser.add_argument("model", help=_MODELS)
    parser.add_argument("manifest", help="recordings with their text or speaker")
    parser.add_argument("--scoring", metavar="A,B", help=f"the scorers to compare: {_listed(registry.scorers)}")
    parser.add_argument("--order", type=int, help="the order for the scorers that take one and name none")
    parser.add_argument(
        "--compensation", metavar="A,B", help=f"each is tried with each scorer: {_listed(registry.compensators)}"
    )
    parser.add_argument(
        "--noise-estimate", default="track", metavar="HOW", help=f"{_listed(registry.noise_estimates)}, or a recording"
    )
    _add_signal(parser)
    _add_noise(parser, "20,10,0", "test in this")
    parser.add_argument("--repeats", type=_count, default=1, help="noisy copies of each recording")
    parser.add_argument(
        "--group-by", type=from_os, action="append", metavar="COLUMN", help="a manifest column; may be repeated"
    )
    parser.add_argument("--out", metavar="DIR", help="where to write the tables and the report")
    parser.add_argument("--recommend", action="store_true", help="try the set-ups that suit the model, and rank them")
    parser.add_argument("--store", metavar="MODEL", help="write the model here, with the best of them as its default")
    _add_grammar(parser)
    _add_text(parser)
    _add_seed(parser)
    _add_job(parser)


def _inspect(parser: ArgumentParser) -> None:
    """Draw one recording, with the streams that a model trusted, or with what an enhancer removed."""
    parser.add_argument("model", help=f"{_MODELS}; or speech-enhancer")
    parser.add_argument("audio", help="the recording")
    _add_grammar(parser)
    parser.add_argument("--out", required=True, metavar="PICTURE", help="a .png, .svg, .pdf or .jpg file")
    _add_method(parser)


def _enroll(parser: ArgumentParser) -> None:
    """Add speakers to a model, leaving the others as they are."""
    _add_update(parser)
    parser.add_argument(
        "--speaker", type=from_os, metavar="NAME", help="who speaks in all the inputs, unless manifests say"
    )
    _add_seed(parser)


def _adapt(parser: ArgumentParser) -> None:
    """Fit a recogniser to a new voice. Recordings with no text are recognised first."""
    _add_update(parser)
    methods = f"{_listed(registry.adaptations)}; mllr+map if omitted, or fine-tune for a phone network"
    parser.add_argument("--method", metavar="A+B", help=methods)
    _add_grammar(parser)
    _add_text(parser)
    _add_device(parser)


def _methods(parser: ArgumentParser) -> None:
    """List the scorers, compensations and other methods, with what each does and needs."""


def _doctor(parser: ArgumentParser) -> None:
    """Print versions and devices, and check each usable back end against the reference."""
    parser.add_argument(
        "--report", metavar="FILE", help="also train a preset, tune and time the kernels, and write it all here"
    )
    parser.add_argument("--seconds", type=float, default=600, help="after so long, no more tuning or compiling begins")
    _add_device(parser)


def _add_inputs(parser: ArgumentParser) -> None:
    parser.add_argument("model", help=_MODELS)
    _add_recordings(parser)


def _add_recordings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="audio files, folders, manifests, or - for standard input"
    )


def _add_update(parser: ArgumentParser) -> None:
    _add_inputs(parser)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write; may be the same one")


def _add_inference(parser: ArgumentParser, formats: list[str]) -> None:
    _add_inputs(parser)
    _add_method(parser)
    _add_format(parser, formats)
    parser.add_argument("--out", metavar="FILE", help="write the results here, whole or not at all")


def _add_format(parser: ArgumentParser, formats: list[str]) -> None:
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--format", choices=formats, default="text", help="how to write the results")
    style.add_argument("--json", dest="format", action="store_const", const="json", help="the same as --format json")


def _add_method(parser: ArgumentParser) -> None:
    parser.add_argument("--scoring", metavar="NAME", help=f"{_listed(registry.scorers)}; the model's own if omitted")
    parser.add_argument("--order", type=int, help="the order of union, or the highest for a scorer that chooses")
    parser.add_argument(
        "--compensation", metavar="NAME", help=f"{_listed(registry.compensators)}; none if only --scoring is given"
    )
    parser.add_argument(
        "--noise-estimate", default="track", metavar="HOW", help="track, first, minimum, learned, or a noise recording"
    )
    _add_signal(parser)
    _add_device(parser)


def _add_signal(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--channel", type=_channel, metavar="N", help="hear only this channel, from 1; or union or beamform, for all"
    )
    parser.add_argument("--enhance", action="store_true", help="put the enhancer in front")
    parser.add_argument("--detect", action=BooleanOptionalAction, help="whether the model hears only the speech")
    parser.add_argument(
        "--batch-seconds", type=float, metavar="S", help="the most sound in a batch; lower it to save memory"
    )
    stages = _listed(["none", *registry.signal_stages])
    parser.add_argument(
        "--stages", metavar="A,B", help=f"run these on the audio first: {stages}; the model's own if omitted"
    )


def _listed(names: Iterable[str]) -> str:
    return ", ".join(names)


def _add_noise(parser: ArgumentParser, snrs: str, purpose: str) -> None:
    parser.add_argument("--noise", action="append", metavar="SPEC", help=f"{purpose} noise: {_NOISES}; may be repeated")
    rooms = "a T60 in seconds such as 0.6 or 0.2-0.8, or a file or folder of impulse responses"
    parser.add_argument("--room", action="append", metavar="SPEC", help=f"{purpose} room: {rooms}; may be repeated")
    parser.add_argument("--snr", type=_numbers, default=snrs, metavar="DB,DB", help=f"its levels; {snrs} if omitted")


def _add_grammar(parser: ArgumentParser) -> None:
    limit = parser.add_mutually_exclusive_group()
    limit.add_argument("--grammar", metavar="FILE", help="what may be said, in the JSpeech Grammar Format (JSGF)")
    limit.add_argument(
        "--words", type=from_os, metavar="A,B", help='exactly one of these is said, as in "yes,no,call home"'
    )
    parser.add_argument("--dictionary", metavar="FILE", help="pronunciations of your own, for a model of phones")
    parser.add_argument("--beam", type=float, help="how far behind a path may fall; inf makes the search exact")


def _add_answer(parser: ArgumentParser) -> None:
    _add_grammar(parser)
    parser.add_argument("--n-best", type=_count, default=1, metavar="N", help="list N distinct strings; needs --json")
    parser.add_argument("--reject", action="store_true", help="give no words for speech that is outside the grammar")
    parser.add_argument(
        "--min-confidence", dest="reject", type=float, default=False, metavar="P", help="reject below this, from 0 to 1"
    )


def _add_text(parser: ArgumentParser) -> None:
    parser.add_argument("--normalize-text", action=BooleanOptionalAction, help="of case, punctuation and numerals")


def _add_job(parser: ArgumentParser) -> None:
    _add_device(parser)
    parser.add_argument("--devices", type=_count, default=1, metavar="N", help="GPUs or CPU processes on each node")
    parser.add_argument("--nodes", type=_count, default=1, metavar="N", help="machines; torchrun sets both itself")


def _add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=_seed, default=0, help="the same seed gives the same result")


def _add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="cpu, cuda or cuda:N; auto takes a GPU if there is one")
    parser.add_argument("--backend", choices=["reference", "cpu", "triton"], help="the kernels; the fastest if omitted")


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"expected a whole number from 0 to {2**32 - 1}, not {text!r}")
    return int(text)


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1000:
        raise ArgumentTypeError(f"expected a whole number from 1 to 1000, not {text!r}")
    return int(text)


def _channel(text: str) -> int | str:
    if text not in ("union", "beamform") and not text.isdecimal():
        raise ArgumentTypeError(f"expected a number from 1, union or beamform, not {text!r}")
    return _count(text) if text.isdecimal() else text


def _numbers(text: str) -> list[float]:
    with suppress(ValueError):
        numbers = [float(part) for part in text.split(",")]
        if all(abs(number) <= 200 for number in numbers):
            return numbers
    raise ArgumentTypeError(f"expected numbers separated by commas, from -200 to 200, not {text!r}")
