"""The commands and their arguments. Nothing here imports torch, so that ``--help`` is quick."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence

from union_torch import __version__, registry
from union_torch._files import from_os
from union_torch.cli.arguments import (
    MODELS,
    Gathered,
    Once,
    Parser,
    add_answer,
    add_as_written,
    add_device,
    add_dictionary,
    add_false_alarms,
    add_format,
    add_grammar,
    add_inference,
    add_job,
    add_method,
    add_noise,
    add_out,
    add_overwrite,
    add_recordings,
    add_seed,
    add_signal,
    add_text,
    add_together,
    add_update,
    count,
    duration,
)
from union_torch.config import preset_files, settings
from union_torch.registry import roles


def make_parser(all_methods: bool = False) -> ArgumentParser:
    parser = Parser(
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
        _spot,
        _align,
        _identify,
        _detect,
        _enhance,
        _evaluate,
        _inspect,
        _enroll,
        _speakers,
        _adapt,
        _methods,
        _doctor,
    ):
        name, summary = add_arguments.__name__.lstrip("_"), add_arguments.__doc__
        command = commands.add_parser(name, help=summary, description=summary, all_methods=all_methods)
        add_arguments(command)
        _add_early(command)
    _add_early(parser)
    parser.set_defaults(all_methods=all_methods)
    return parser


def early_arguments(arguments: Sequence[str] | None) -> Namespace:
    """``--plugin`` and ``--all-methods``. They are read first, since they decide what the help lists."""
    parser = Parser(prog="union-torch", add_help=False)
    _add_early(parser)
    return ArgumentParser.parse_known_args(parser, arguments, Namespace(plugin=[], all_methods=False))[0]


def _add_early(parser: Parser) -> None:
    parser.add_argument(
        "--plugin", action="append", metavar="CODE", help="a .py file or a module that registers methods of your own"
    )
    parser.add_argument(
        "--all-methods",
        action="store_true",
        default=SUPPRESS,
        help="also list, and with --recommend try, the methods that are not recommended",
    )


def _demo(parser: Parser) -> None:
    """Train on synthetic speech, add a ring tone, and compare the models."""
    parser.add_argument("--out", default="demo", metavar="DIR", help="where to leave the models and samples")
    add_overwrite(parser)


def _prepare(parser: Parser) -> None:
    """Write train.csv, dev.csv and test.csv for a corpus."""
    recipes = "fsdd, an4, tidigits, librispeech, speech-commands, common-voice"
    parser.add_argument("recipe", help=f"{recipes}, or folders for a folder of recordings for each speaker")
    parser.add_argument("source", help="the corpus folder")
    parser.add_argument("out", help="the folder to write to")
    add_overwrite(parser)
    add_seed(parser)


def _train(parser: Parser) -> None:
    """Train a word recogniser, a speaker identifier or an enhancer."""
    parser.usage = "%(prog)s --config CONFIG --train MANIFEST [--dev MANIFEST] --out MODEL [options]"
    parser.add_argument(
        "--config", action=Once, required=True, help=f"a YAML file or a preset: {', '.join(preset_files())}"
    )
    parser.add_argument(
        "--train",
        action=Once,
        required=True,
        metavar="MANIFEST",
        help="the training data; for an enhancer, a folder will do",
    )
    parser.add_argument(
        "--dev", action=Once, metavar="MANIFEST", help="data to tune on; part of the training data if omitted"
    )
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    add_overwrite(parser)
    add_noise(parser, "20,15,10,5", "also train in this")
    parser.add_argument("--environments", action="store_true", help="give each source of noise a model of its own")
    parser.add_argument("--cache", metavar="DIR", help="keep the features here for later runs")
    parser.add_argument(
        "--checkpoints", metavar="DIR", help="keep each epoch here, not in MODEL.checkpoints; the same command resumes"
    )
    add_text(parser)
    parser.add_argument("--metrics", metavar="DIR", help="write the likelihoods and losses here as CSV")
    add_seed(parser)
    add_job(parser)
    group = parser.add_argument_group("Settings that override the config")
    for name, setting in settings():
        group.add_argument(f"--{name}", default=SUPPRESS, metavar="VALUE", help=setting.metadata["description"])


def _recognize(parser: Parser) -> None:
    """Print the words in recordings."""
    add_inference(parser, ["text", "json", "ctm", "kaldi", "srt", "vtt"])
    add_together(parser)
    parser.add_argument("--progress", action=BooleanOptionalAction, help="show it; on a terminal, Whisper does anyway")
    add_answer(parser)


def _listen(parser: Parser) -> None:
    """Print the words of each utterance as it ends, from standard input or a microphone."""
    parser.add_argument("model", help=MODELS)
    parser.add_argument("--rate", type=int, metavar="HZ", help="that of raw 16-bit samples, or of the microphone")
    parser.add_argument(
        "--microphone", nargs="?", const="", metavar="DEVICE", help="listen to the usual one, or one by name or number"
    )
    parser.add_argument(
        "--inputs", dest="microphones", type=count, metavar="N", help="how many of its channels to unite or steer"
    )
    add_method(parser)
    add_answer(parser)
    add_format(parser, ["text", "json"])
    parser.add_argument("--partial", action="store_true", help="also print the text under way; needs --json")
    parser.add_argument("--pause", type=float, metavar="S", help="the seconds without words that end an utterance")
    parser.add_argument("--longest", type=float, default=15, metavar="S", help="the seconds at which one is cut")
    way = parser.add_mutually_exclusive_group()
    way.add_argument("--spot", action="store_true", help="find the phrases anywhere, as spot does")
    way.add_argument(
        "--wake",
        action=Gathered,
        const="\n",
        type=from_os,
        metavar="A,B",
        help="take a command only after one of these phrases",
    )
    parser.add_argument("--wake-seconds", type=float, default=5, metavar="S", help="how soon the command must begin")
    add_false_alarms(parser)


def _spot(parser: Parser) -> None:
    """Print where phrases are said, in recordings of any length."""
    add_inference(parser, ["text", "json"])
    add_grammar(parser)
    add_as_written(parser)
    add_false_alarms(parser)


def _align(parser: Parser) -> None:
    """Print when each word and phone of a transcript is said."""
    parser.add_argument("model", help="a model file, the built-in english, or a CTC network as hf:NAME")
    parser.add_argument("audio", help="a recording of any length, or - for standard input")
    parser.add_argument("text", metavar="TEXT_FILE", help="what is said in it; sentences may be missing from either")
    add_method(parser)
    add_dictionary(parser)
    add_format(parser, ["json", "srt", "vtt", "textgrid", "ctm"])
    add_out(parser)


def _detect(parser: Parser) -> None:
    """Print the seconds at which speech starts and ends in recordings."""
    add_recordings(parser)
    known = dict(settings())
    for name in ("threshold", "pause"):
        parser.add_argument(
            f"--{name}", type=float, default=SUPPRESS, help=known[f"detection.{name}"].metadata["description"]
        )
    parser.add_argument("--channel", type=count, metavar="N", help="hear only this channel, from 1")
    add_format(parser, ["text", "json"])
    add_device(parser)


def _identify(parser: Parser) -> None:
    """Print who speaks in recordings."""
    add_inference(parser, ["text", "json", "kaldi"])
    question = parser.add_mutually_exclusive_group()
    question.add_argument("--reject", action="store_true", help='answer "none of them" if no speaker fits well')
    question.add_argument(
        "--claim", type=from_os, metavar="SPEAKER", help="accept or reject each recording as this speaker's"
    )
    parser.add_argument("--threshold", type=float, metavar="X", help="the least margin for either; higher is stricter")


def _enhance(parser: Parser) -> None:
    """Turn down ring tones, sirens and other sounds that are not speech."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="audio files, folders, or - for standard input")
    parser.add_argument("--out", required=True, metavar="PATH", help="a file for a file, and otherwise a folder")
    add_overwrite(parser)
    parser.add_argument("--model", default="speech-enhancer", help="an enhancer of your own, for the union stage")
    parser.add_argument(
        "--stages",
        action=Gathered,
        default=roles.ENHANCER,
        metavar="A,B",
        help=f"in order: {parser.listed(registry.signal_stages)}",
    )
    add_device(parser)


def _evaluate(parser: Parser) -> None:
    """Measure a model's accuracy, clean and in noise."""
    parser.add_argument("model", help=MODELS)
    parser.add_argument("manifest", help="recordings with their text or speaker")
    parser.add_argument(
        "--scoring", action=Gathered, metavar="A,B", help=f"the scorers to compare: {parser.listed(registry.scorers)}"
    )
    parser.add_argument("--order", type=int, help="the order for the scorers that take one and name none")
    parser.add_argument(
        "--compensation",
        action=Gathered,
        metavar="A,B",
        help=f"each is tried with each scorer: {parser.listed(registry.compensators)}",
    )
    parser.add_argument(
        "--noise-estimate",
        default=roles.USUAL_NOISE_ESTIMATE,
        metavar="HOW",
        help=f"{parser.listed(registry.noise_estimates)}, or a recording",
    )
    add_signal(parser)
    add_noise(parser, "20,10,0", "test in this")
    parser.add_argument("--repeats", type=count, default=1, help="noisy copies of each recording")
    parser.add_argument(
        "--group-by", type=from_os, action="append", metavar="COLUMN", help="a manifest column; may be repeated"
    )
    parser.add_argument("--out", metavar="DIR", help="where to write the tables and the report")
    parser.add_argument("--recommend", action="store_true", help="try the set-ups that suit the model, and rank them")
    parser.add_argument("--store", metavar="MODEL", help="write the model here, with the best of them as its default")
    add_overwrite(parser)
    add_grammar(parser)
    add_text(parser)
    add_seed(parser)
    add_job(parser)


def _inspect(parser: Parser) -> None:
    """Draw one recording, with the streams that a model trusted, or with what an enhancer removed."""
    parser.add_argument("model", help=f"{MODELS}; or speech-enhancer")
    parser.add_argument("audio", nargs="+", help="the recording, or with --together several")
    add_together(parser)
    add_grammar(parser)
    parser.add_argument("--out", required=True, metavar="PICTURE", help="a .png, .svg, .pdf or .jpg file")
    add_overwrite(parser)
    add_method(parser)


def _enroll(parser: Parser) -> None:
    """Add speakers to a model, leaving the others as they are."""
    add_update(parser)
    parser.add_argument(
        "--speaker", type=from_os, metavar="NAME", help="who speaks in all the inputs, unless manifests say"
    )
    parser.add_argument("--replace", action="store_true", help="a speaker whom the model has gets the new voice")
    add_seed(parser)


def _speakers(parser: Parser) -> None:
    """List the speakers of a model, or remove some."""
    parser.add_argument("model", help="a model of speakers")
    parser.add_argument("--remove", type=from_os, action="append", metavar="NAME", help="may be repeated")
    parser.add_argument("--out", metavar="MODEL", help="the model file to write without them; may be the same one")
    add_overwrite(parser)


def _adapt(parser: Parser) -> None:
    """Fit a recogniser to a new voice. Recordings with no text are recognised first."""
    add_update(parser)
    usual = " and ".join(roles.USUAL_ADAPTATIONS)
    methods = f"{parser.listed(registry.adaptations)}; if omitted, the first of {usual} that suits the model"
    parser.add_argument("--method", metavar="A+B", help=methods)
    add_grammar(parser)
    add_text(parser)
    add_device(parser)


def _methods(parser: Parser) -> None:
    """List the recommended scorers, compensations and other methods, with what each does and needs."""


def _doctor(parser: Parser) -> None:
    """Print versions and devices, and check each operator against float64."""
    parser.add_argument(
        "--report", metavar="FILE", help="also try the layers, train a preset and time the kernels, and write it here"
    )
    add_overwrite(parser)
    parser.add_argument(
        "--seconds", type=duration, default=600, metavar="N", help="the most that the whole run may take"
    )
    add_device(parser)
