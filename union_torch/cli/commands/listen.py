import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import closing

from union_torch.cli.commands._shared import load_as, method_options
from union_torch.cli.commands.recognize import check_answer, json_fields, shown_text
from union_torch.cli.output import complain, printable
from union_torch.data.live import from_microphone, from_pipe
from union_torch.systems import Recognition
from union_torch.systems.words.transcriber import Transcriber

_OWN_OPTIONS = ("pause", "longest", "spot", "wake", "wake_seconds", "false_alarms")


def run(arguments: Namespace) -> None:
    """Ctrl-C, and any fault in the input, still give the utterance under way."""
    check_answer(arguments)
    if arguments.partial and arguments.format != "json":
        raise ValueError("--partial needs --json")
    if arguments.microphones and (arguments.microphone is None or not isinstance(arguments.channel, str)):
        raise ValueError("--inputs needs --microphone, and --channel union or beamform")
    if arguments.microphone is None and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("standard input is a terminal; pipe the audio into it, or give --microphone")
    system, options, channel = load_as(Transcriber, arguments), method_options(arguments), arguments.channel
    options |= {name: getattr(arguments, name) for name in _OWN_OPTIONS}
    stream, partial = system.stream(arguments.rate or system.sample_rate, **options), ""  # Refuse bad options at once.

    def write(results: Iterable[Recognition]) -> None:
        for result in results:
            if arguments.format == "json":
                print(json.dumps(json_fields(result, 0, arguments.n_best > 1)), flush=True)
            elif result.words:
                print(printable(shown_text(result, arguments)), flush=True)

    if arguments.microphone is None:
        blocks = from_pipe(sys.stdin.buffer, arguments.rate)  # type: ignore[arg-type]
    else:
        blocks = from_microphone(
            arguments.microphone, arguments.rate, arguments.microphones if isinstance(channel, str) else channel or 1
        )
    try:
        with closing(blocks):
            for number, (rate, block) in enumerate(blocks):
                if not number:
                    stream = system.stream(rate, **options)
                    if arguments.microphone is not None:
                        complain("listening; Ctrl-C stops")
                write(stream.accept(block))
                if arguments.partial and partial != (partial := stream.partial) and partial:
                    print(json.dumps({"partial": partial}), flush=True)
    finally:
        write(stream.finish())
