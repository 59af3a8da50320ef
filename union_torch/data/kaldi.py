"""Reading a Kaldi data folder: ``wav.scp``, and any of ``text``, ``utt2spk`` and ``segments``."""

import re
from collections.abc import Iterator
from pathlib import Path

from union_torch._files import read_text
from union_torch.data.limits import MAX_MANIFEST_BYTES
from union_torch.data.tables import Record, Report

# Only the options that leave the samples as they are, and a choice of channel.
_SPH2PIPE = re.compile(
    r"(?:[^\s|;&$`<>]*/)?sph2pipe(?:\s+(?:-p|-f\s+\w+|-c\s+(?P<channel>[12])))*"
    r"""\s+(?P<quote>["']?)(?P<audio>(?:(?<=["'])[^"'|;&$`<>]+|[^\s"'|;&$`<>-][^\s"'|;&$`<>]*))(?P=quote)\s*\|"""
)


def is_kaldi(path: Path) -> bool:
    return path.name == "wav.scp" or (path / "wav.scp").is_file()


def read_kaldi(folder: Path, report: Report) -> Iterator[Record]:
    recordings, texts, speakers, segments = (
        _entries(folder / name, report) for name in ("wav.scp", "text", "utt2spk", "segments")
    )
    utterances = segments or recordings
    for name, (origin, _) in (texts | speakers).items():
        if name not in utterances:
            report(f"{origin}: {name} is not in {'segments' if segments else 'wav.scp'}")
    for name, (origin, value) in utterances.items():
        cells = {"id": name, "recording": name}
        if segments:
            fields = value.split()
            if len(fields) not in (3, 4) or fields[0] not in recordings:
                report(f"{origin}: it must give a recording of wav.scp, a start and an end")
                continue
            cells |= {"recording": fields[0], "start": fields[1], "end": fields[2]}
            if len(fields) == 4:  # Kaldi counts channels from 0.
                cells["channel"] = str(int(fields[3]) + 1) if re.fullmatch(r"\d\d?", fields[3]) else fields[3]
        source, cells["audio"] = recordings[cells["recording"]]
        if cells["audio"].endswith("|"):
            if not (plain := _SPH2PIPE.fullmatch(cells["audio"])):
                report(f"{source}: commands are never run; name the file itself, or use a plain sph2pipe line")
                continue
            cells |= {"audio": plain["audio"], "channel": plain["channel"] or cells.get("channel", "")}
        cells |= {column: table[name][1] for column, table in (("text", texts), ("speaker", speakers)) if name in table}
        yield Record(origin, cells)


def _entries(path: Path, report: Report) -> dict[str, tuple[str, str]]:
    """For the first word of each line, where the line is and the rest of it."""
    entries: dict[str, tuple[str, str]] = {}
    for number, line in enumerate(
        re.split(r"\r\n?|\n", read_text(path, MAX_MANIFEST_BYTES)) if path.is_file() else (), 1
    ):
        if line.strip():
            name, *rest = line.split(maxsplit=1)
            if name in entries:
                report(f"{path}, line {number}: {name} is listed twice")
            entries[name] = f"{path}, line {number}", "".join(rest).strip()
    return entries
