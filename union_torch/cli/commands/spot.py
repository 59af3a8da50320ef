from argparse import Namespace
from contextlib import suppress

from union_torch._files import describe
from union_torch.cli.commands._inference import NothingDoneError, json_line, text_line, writing
from union_torch.cli.commands._shared import expand, load_as, method_options
from union_torch.cli.commands.recognize import json_fields, shown_text
from union_torch.cli.output import complain
from union_torch.data import Utterance
from union_torch.systems import Recognition
from union_torch.systems.words.spotting.spotter import Spotter
from union_torch.systems.words.transcriber import Transcriber


def run(arguments: Namespace) -> int:
    """A bad recording is reported, the rest are still done, and the exit status says so."""
    spotter = Spotter(load_as(Transcriber, arguments).pipeline(**method_options(arguments)), arguments.false_alarms)
    failures, done = list[str](), 0

    def report(problem: str) -> None:
        failures.append(problem)
        complain(f"error: {problem}")

    rows = list(expand(arguments.inputs, report))
    with suppress(NothingDoneError), writing(arguments) as out:
        for row in rows:
            results = spotter.run(row, None)
            while True:
                try:
                    result = next(results, None)
                except (ValueError, OSError) as error:
                    report(f"{row.origin}: {describe(error)}" if row.origin else describe(error))
                    break
                if result is None:
                    done += 1
                    break
                print(_line(arguments, row, result.later(row.start or 0)), file=out, flush=True)
        if failures and not done:
            raise NothingDoneError
    return int(bool(failures))


def _line(arguments: Namespace, row: Utterance, result: Recognition) -> str:
    if arguments.format == "json":
        return json_line(row, **json_fields(result, 0, False), start=result.start, end=result.end)
    return text_line(
        row, f"{result.start:.2f}", f"{result.end:.2f}", shown_text(result, arguments), f"{result.confidence:.3f}"
    )
