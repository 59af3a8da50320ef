import json
from argparse import Namespace
from dataclasses import replace

from union_torch._files import describe, from_os
from union_torch.cli.commands._inference import text_line
from union_torch.cli.commands._shared import expand
from union_torch.cli.output import complain
from union_torch.kernels.gpus import choose_device
from union_torch.systems import SpeechDetector


def run(arguments: Namespace) -> int:
    """A bad recording is reported, the rest are still done, and the exit status says so."""
    settings = {name: getattr(arguments, name) for name in ("threshold", "pause") if name in arguments}
    detector, failures = SpeechDetector(choose_device(arguments.device), **settings), []

    def report(problem: str) -> None:
        failures.append(problem)
        complain(f"error: {problem}")

    for row in expand(arguments.inputs, report):
        try:
            found = detector.detect(replace(row, channel=row.channel or arguments.channel))
        except (ValueError, OSError) as error:
            report(f"{row.origin}: {describe(error)}" if row.origin else describe(error))
            continue
        spans = [[round((row.start or 0) + time, 3) for time in span] for span in found]
        if arguments.format == "json":
            print(json.dumps({"audio": from_os(row.audio), "speech": spans}), flush=True)
        else:
            print(text_line(row, " ".join(f"{start:.2f}-{end:.2f}" for start, end in spans)), flush=True)
    return int(bool(failures))
