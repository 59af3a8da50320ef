"""Decoding with the ffmpeg program.

It is handed an open file and never a name, and it may use no protocol but ``file`` and no demuxer that follows a
reference. So neither a file's name nor its content can become an option, a URL or a further file.
"""

import re
import subprocess
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from union_torch.data.limits import check_audio

# Formats with no header to know them by, but with a fixed rate.
HEADERLESS = {
    ".gsm": "gsm", ".g722": "g722", ".722": "g722", ".g729": "g729", ".g723": "g723_1", ".g723_1": "g723_1",
    ".tco": "g723_1", ".rco": "g723_1", ".sln": "sln", ".sbc": "sbc", ".msbc": "sbc", ".aptx": "aptx",
    ".aptxhd": "aptx_hd", ".dfpwm": "dfpwm",
}  # fmt: skip
_FOLLOW_REFERENCES = {
    "applehttp", "avisynth", "concat", "dash", "dvdvideo", "hls", "image2", "imf", "lavfi", "mlv", "rtp", "rtsp", "sap",
    "sdp", "vapoursynth", "vobsub", "webm_dash_manifest",
}  # fmt: skip
_DAMAGE = re.compile(r"\[(?:error|fatal)\] (.*)|\[warning\] (.*(?:corrupt|truncat|premature).*)", re.IGNORECASE)
_LOG_BYTES = 1 << 18


class UnreadableError(ValueError):
    """The decoder found no audio at all."""


def decode(
    program: str, file: IO[bytes], name: str, demuxer: str | None, block: int
) -> Iterator[tuple[int, np.ndarray]]:
    """The rate, with each block of ``(samples, channels)`` in turn. ``block`` counts the samples of all channels."""
    command = [program, "-hide_banner", "-nostdin", "-nostats", "-loglevel", "level+info", "-max_error_rate", "1"]
    command += ["-format_whitelist", _demuxers(program), *(["-f", demuxer] if demuxer else [])]
    if Path("/dev/stdin").exists():
        command += ["-protocol_whitelist", "file", "-i", "file:/dev/stdin"]
    else:
        command += ["-protocol_whitelist", "cache,pipe", "-read_ahead_limit", "-1", "-i", "cache:pipe:0"]
    command += ["-vn", "-sn", "-dn", "-map_metadata", "-1", "-c:a", "pcm_f32be", "-f", "au", "pipe:1"]  # AU streams.
    file.seek(0)
    with (
        TemporaryFile("a+b") as log,
        subprocess.Popen(command, stdin=file, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        assert process.stdout is not None
        try:
            if len(header := process.stdout.read(24)) < 24:
                process.wait()
                raise UnreadableError(f"{name} cannot be read as audio: {_reason(_text(log))}")
            _, offset, _, _, rate, channels = np.frombuffer(header, ">u4").tolist()
            process.stdout.read(offset - 24)
            opening = _text(log)
            _check_tracks(name, opening)
            declared, samples = _declared_seconds(opening), 0
            check_audio(name, declared * rate, channels, rate)
            while data := process.stdout.read(block // channels * channels * 4):
                count = len(data) // (4 * channels)
                samples += count
                yield rate, np.frombuffer(data, ">f4", count * channels).reshape(count, channels).astype(np.float32)
            if process.wait() < 0:
                raise OSError(f"ffmpeg was stopped by signal {-process.returncode} while it decoded {name}")
        finally:
            process.kill()
        text = _text(log)
    if not samples:
        raise UnreadableError(f"{name} cannot be read as audio: {_reason(text)}")
    _warn_of_losses(name, text, samples / rate, declared, failed=process.returncode != 0)


@cache
def _demuxers(program: str) -> str:
    listed = subprocess.run(
        [program, "-hide_banner", "-demuxers"], capture_output=True, stdin=subprocess.DEVNULL, check=False
    )
    groups = re.findall(r"^ D[ E][ d]? (\w\S*)", listed.stdout.decode(errors="replace"), re.MULTILINE)
    if not groups:
        raise OSError(f"{program} does not run; install ffmpeg again")
    return ",".join(group for group in groups if not _FOLLOW_REFERENCES & set(group.split(",")))


def _text(log: IO[bytes]) -> str:
    log.seek(0)
    return log.read(_LOG_BYTES).decode(errors="replace")


def _declared_seconds(log: str) -> float:
    """The length that the container states for its sound, or 0 if it states none."""
    found = re.search(r"^\[info\]   Duration: (\d+):(\d+):([\d.]+)", log, re.MULTILINE)
    if not found or "Estimating duration" in log or ": Video: " in log:
        return 0
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])


def _reason(log: str) -> str:
    if "not on whitelist" in log:
        return "it is a playlist or a script, which is never followed"
    if "Input #0" in log and ": Audio: " not in log:
        return "it has no sound track"
    errors = [first or second for first, second in _DAMAGE.findall(log)]
    return errors[-1].removeprefix("file:/dev/stdin: ").strip().lower() if errors else "it holds no samples"


def _warn_of_losses(name: str, log: str, seconds: float, declared: float, *, failed: bool) -> None:
    errors = [first or second for first, second in _DAMAGE.findall(log)]
    # Where two files were joined, the second one's tag is skipped as a bad frame, and its clock starts again.
    if "invalid concatenated file" in log:
        errors = [
            error for error in errors if not re.match("Header missing|Error while decoding|Error submitting", error)
        ]
    errors = [error for error in errors if "non monotonically increasing" not in error]
    if errors or failed:
        reason = errors[0].strip().lower() if errors else "the decoder gave up"
        warnings.warn(f"{name} is damaged ({reason}); reading the {seconds:.2f} s that are there", stacklevel=2)
    elif declared > seconds + 0.25:
        warnings.warn(f"{name} declares {declared:.2f} s but holds {seconds:.2f} s; reading those", stacklevel=2)


def _check_tracks(name: str, log: str) -> None:
    """Tracks in several languages are versions of one sound. Others may each hold a talker."""
    languages = re.findall(r"Stream #0:\d+(?:\[\w+\])?(?:\((\w+)\))?: Audio: ", log.partition("Stream mapping")[0])
    if len({*languages} - {"", "und"}) > 1:
        warnings.warn(f"{name} has sound tracks in several languages; reading its main one", stacklevel=2)
    elif len(languages) > 1:
        raise ValueError(
            f"{name} has {len(languages)} sound tracks, and all but one would go unheard; take out the one that you "
            "want, as in: ffmpeg -i FILE -map 0:a:0 first.flac"
        )
