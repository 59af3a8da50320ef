"""Decoding compressed audio, and the sound of videos, with PyAV.

It is handed an open file with no name, and it may use no protocol. So neither a file's name nor its content can lead it
to a URL or to a further file.
"""

import io
import os
import warnings
from collections.abc import Iterator
from itertools import chain, groupby
from pathlib import Path
from typing import IO, Any

import numpy as np

from union_torch._lazy import LateImport
from union_torch.data.limits import check_audio

av = LateImport("av")

# Formats with no header to know them by, but with a fixed rate.
HEADERLESS = {
    ".gsm": "gsm", ".g722": "g722", ".722": "g722", ".g729": "g729", ".g723": "g723_1", ".g723_1": "g723_1",
    ".tco": "g723_1", ".rco": "g723_1", ".sln": "sln", ".sbc": "sbc", ".msbc": "sbc", ".aptx": "aptx",
    ".aptxhd": "aptx_hd", ".dfpwm": "dfpwm",
}  # fmt: skip
# These are bare frames. FFmpeg makes up their timestamps, and estimates their length from the bit rate.
_BARE = {"aac", "ac3", "amr", "dts", "eac3", "mp3", *HEADERLESS.values()}
_LEAST_GAP = 0.05  # In seconds. Containers round their timestamps.
_LONGEST_BROADCAST_GAP = 10.0  # In a format whose clock may jump, a longer one is such a jump.
_LEAST_LOSS = 0.25
_OPUS_RATES = (8000, 12_000, 16_000, 24_000)
_Timed = Iterator[tuple[float | None, int, np.ndarray]]  # A time on the file's clock, a rate, and samples.


class UnreadableError(ValueError):
    """The decoder found no audio at all."""


def decode(file: IO[bytes], name: str, block_samples: int, *, by_suffix: bool) -> Iterator[tuple[int, np.ndarray]]:
    """The rate, with each block of ``(samples, channels)`` in turn. Where the file's clock has a gap, there is silence.

    Args:
        file: One on disk.
        name: For messages, and ``by_suffix`` for a format that has no header.
        block_samples: About how many a block holds, over all its channels.
    """
    file.seek(0)
    demuxer = HEADERLESS.get(Path(name).suffix.lower()) if by_suffix else None
    with io.FileIO(os.dup(file.fileno())) as nameless, _open(nameless, name, demuxer) as container:
        stream = _main_track(container, name)
        faults = list[str]()
        parts = list[np.ndarray]()
        given = held = 0
        decoded = _at_recorded_rate(_as_floats(_frames(stream, faults)), stream.codec_context)
        for rate, part in _on_the_clock(decoded, container, name, block_samples):
            if held * part.shape[1] >= block_samples:
                yield rate, np.concatenate(parts)
                parts.clear()
                held = 0
            parts.append(part)
            held += len(part)
            given += len(part)
        if not given:
            raise UnreadableError(f"{name} cannot be read as audio: {faults[0] if faults else 'it holds no samples'}")
        yield rate, np.concatenate(parts)
        seconds = given / rate
        declared = _declared_seconds(container, stream)
    if declared > seconds + _LEAST_LOSS:
        warnings.warn(f"{name} declares {declared:.2f} s but holds {seconds:.2f} s; reading those", stacklevel=2)
    elif faults:
        warnings.warn(f"{name} is damaged ({faults[0]}); reading the {seconds:.2f} s that are there", stacklevel=2)


def _open(file: IO[bytes], name: str, demuxer: str | None) -> Any:
    try:
        return av.open(file, "r", demuxer, container_options={"protocol_whitelist": "none"}, metadata_errors="replace")
    except (av.FFmpegError, OSError) as error:
        raise UnreadableError(f"{name} cannot be read as audio: {_reason(error)}") from None


def _reason(error: Any) -> str:
    return str(error.strerror or error).lower()


def _main_track(container: Any, name: str) -> Any:
    """Tracks in several languages are versions of one sound. Others may each hold a talker."""
    tracks = container.streams.audio
    if not tracks:
        raise UnreadableError(f"{name} cannot be read as audio: it has no sound track")
    if len({track.language for track in tracks} - {None, "und"}) > 1:
        warnings.warn(f"{name} has sound tracks in several languages; reading its main one", stacklevel=2)
    elif len(tracks) > 1:
        raise ValueError(
            f"{name} has {len(tracks)} sound tracks, and all but one would go unheard; take out the one that you "
            "want, as in: ffmpeg -i FILE -map 0:a:0 first.flac"
        )
    track = container.streams.best("audio") or tracks[0]
    if track.codec_context is None:
        raise UnreadableError(f"{name} cannot be read as audio: there is no decoder for its sound")
    return track


def _frames(stream: Any, faults: list[str]) -> Iterator[Any]:
    """All that can be decoded. What goes wrong is added to ``faults``."""
    try:
        for packet in stream.container.demux(stream):
            if packet.is_corrupt:
                faults.append("a packet is cut short")
            try:
                yield from packet.decode()
            except av.FFmpegError as error:
                if not bytes(packet).startswith((b"ID3", b"TAG")):  # Where two MP3 files were joined.
                    faults.append(_reason(error))
    except (av.FFmpegError, OSError, IndexError) as error:  # PyAV raises the last for a track that no header named.
        faults.append(_reason(error) if hasattr(error, "strerror") else "it gains a track on the way")


def _at_recorded_rate(parts: _Timed, codec: Any) -> _Timed:
    """FFmpeg gives all Opus at 48 kHz. What was recorded at a fraction of that is every so many of those samples.

    A resampler would dull its top twentieth, which is enough to move a speaker's score by several points.
    """
    header = codec.extradata if codec.name == "opus" else None
    recorded = int.from_bytes(header[12:16], "little") if header else 0
    seen = 0
    for time, rate, part in parts:
        step = rate // recorded if recorded in _OPUS_RATES else 1
        yield time, rate // step, part[-seen % step :: step]
        seen += len(part)


def _on_the_clock(parts: _Timed, container: Any, name: str, block_samples: int) -> Iterator[tuple[int, np.ndarray]]:
    """The samples, with silence in the gaps."""
    may_jump = container.format.flags & av.format.Flags.ts_discont.value
    has_clock = container.format.name not in _BARE
    zero = (container.start_time or 0) / av.time_base
    samples = 0
    for time, rate, part in parts:
        gap = 0.0 if time is None or not has_clock else time - zero - samples / rate
        tolerance = max(_LEAST_GAP, len(part) / rate)
        if gap < -tolerance or (may_jump and gap > _LONGEST_BROADCAST_GAP):  # The clock starts again.
            zero += gap
            gap = 0
        silence = round(gap * rate) if gap > tolerance else 0
        samples += silence + len(part)
        channels = part.shape[1]
        check_audio(name, samples, channels, rate)
        step = block_samples // channels
        for start in range(0, silence, step):
            yield rate, np.zeros((min(step, silence - start), channels), np.float32)
        yield rate, part


def _as_floats(frames: Iterator[Any]) -> _Timed:
    """The time, the rate and the samples of each. Where the rate or the channels change, they are brought back."""
    first = None
    for form, alike in groupby(frames, lambda frame: (frame.format.name, frame.layout.name, frame.sample_rate)):
        first = first or form
        _, layout, rate = first
        if form == ("fltp", layout, rate):  # As most codecs give it. A resampler would take as long as they do.
            for frame in alike:
                planes = [np.frombuffer(plane, np.float32, frame.samples) for plane in frame.planes]
                yield frame.time, rate, np.array(planes).T
            continue
        resampler = av.AudioResampler("flt", layout, rate)
        for frame in chain.from_iterable(map(resampler.resample, chain(alike, [None]))):
            samples = np.frombuffer(frame.planes[0], np.float32, frame.samples * frame.layout.nb_channels)
            yield frame.time, rate, samples.reshape(frame.samples, -1)


def _declared_seconds(container: Any, stream: Any) -> float:
    """The length that the container states for its sound, or 0 if it states none."""
    kind = container.format.name
    has_header = kind == "mp3" and stream.start_time
    if kind in (*_BARE, "mpeg", "mpegts") and not has_header:
        return 0
    if stream.duration is not None:
        return float(stream.duration * stream.time_base)
    return 0 if container.streams.video else (container.duration or 0) / av.time_base
