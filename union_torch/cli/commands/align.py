import json
from argparse import Namespace
from pathlib import Path

from union_torch._files import from_os
from union_torch.cli.commands._ids import make_ids
from union_torch.cli.commands._inference import writing
from union_torch.cli.commands._shared import expand_all, load_as, method_options
from union_torch.cli.commands.recognize import ctm_lines, json_fields, without_control_codes
from union_torch.cli.output import complain
from union_torch.data import Utterance
from union_torch.systems import Alignment, subtitles, textgrid
from union_torch.systems.words.transcriber import Transcriber


def run(arguments: Namespace) -> None:
    """What does not match is told on standard error, as not every format can mark it."""
    if len(rows := expand_all([arguments.audio])) != 1:
        raise ValueError(f"a transcript is of one recording, not {len(rows)}")
    system, (row,) = load_as(Transcriber, arguments), rows
    with writing(arguments) as out:
        result = system.align(row, Path(arguments.text), **method_options(arguments)).later(row.start or 0)
        if not result.words:
            raise ValueError(f"no words of {from_os(arguments.text)} were found in {row}")
        out.writelines(f"{line}\n" for line in _lines(arguments, row, result))
    for text, start, end in sorted([*result.missing, *result.extra], key=lambda own: own.start):
        shown = text if len(text) <= 80 else f"{text[:38]} ... {text[-38:]}"
        problem = f"this was not said: {shown}" if text else f"speech that the transcript lacks lasts until {end:.2f} s"
        complain(f"warning: at {start:.2f} s, {problem}")


def _lines(arguments: Namespace, row: Utterance, result: Alignment) -> list[str]:
    match arguments.format:
        case "json":
            words = json_fields(result, 0, False)["words"]
            for fields, word in zip(words, result.words, strict=True):
                fields["phones"] = [{"phone": name, "start": start, "end": end} for name, start, end in word.phones]
            missing = [{"text": own.text, "time": own.start} for own in result.missing]
            extra = [{"start": own.start, "end": own.end} for own in result.extra]
            return [json.dumps({"audio": from_os(row.audio), "words": words, "missing": missing, "extra": extra})]
        case "ctm":
            channel = arguments.channel if isinstance(arguments.channel, int) else 1
            return ctm_lines(make_ids([row])[0].recording, 0, result, row.channel or channel)
    text = textgrid(result) if arguments.format == "textgrid" else subtitles(result, arguments.format)
    return list(map(without_control_codes, text.splitlines()))
