"""Sound that is still arriving: from a pipe or a microphone, and into a buffer."""

import io
import math
import queue
import re
import threading
import warnings
from collections.abc import Generator
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple

import numpy as np

from union_torch._lazy import LateImport
from union_torch.data.containers import container, looks_like_audio
from union_torch.data.limits import check_audio
from union_torch.data.sources import is_bytes

soundfile = LateImport("soundfile")

Blocks = Generator[tuple[int, np.ndarray], None, None]  # The rate, with each ``(samples, channels)``.
_SAMPLE_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_READ_BYTES, _MAX_HEADER_BYTES = 1 << 16, 1 << 24
_BLOCK_SECONDS, _WAITING_SECONDS = 0.05, 120
_MOST_UNASKED = 8  # Channels of a microphone.
_WAV = re.compile(rb"(RIFF|RIFX|RF64)....WAVE", re.DOTALL)
_CONVERT = "convert it on the way, as in: ffmpeg -i FILE -f wav - | union-torch listen MODEL"


class LiveBuffer:
    """The latest samples of a stream, as floats ``(samples, channels)``. Slices count from the stream's start.

    Attributes:
        stop: How many samples have come.
    """

    def __init__(self) -> None:
        self._chunks, self._start, self.stop = list[np.ndarray](), 0, 0

    def append(self, samples: Any) -> None:
        """Nothing here depends on a chunk's values, so a chunk of any size is taken in the same way."""
        if is_bytes(samples):
            if len(samples := bytes(samples)) % 2:
                raise ValueError(f"a chunk of bytes must hold whole 16-bit samples, and this one has {len(samples)}")
            samples = np.frombuffer(samples, "<i2")
        chunk = np.asarray(samples)
        if chunk.ndim not in (1, 2) or chunk.dtype.kind not in "fiu":
            raise ValueError(
                f"a chunk must be numbers shaped (samples,) or (samples, channels), not {chunk.dtype} {chunk.shape}"
            )
        if not chunk.size:
            return
        full = 1 if chunk.dtype.kind == "f" else 2 ** (8 * (chunk.itemsize % 8 or 2) - 1)  # A list of ints has 16 bits.
        kind, chunk = chunk.dtype.kind, self._upright(chunk.reshape(len(chunk), -1)).astype(np.float32)
        chunk = chunk if kind == "f" else chunk / full - (kind == "u")
        if not np.isfinite(chunk).all():
            raise ValueError("the chunk holds NaN or infinite samples")
        self._chunks.append(chunk.astype(np.float32, copy=False))
        self.stop += len(chunk)

    @property
    def channels(self) -> int:
        return self._chunks[0].shape[1]

    def _upright(self, chunk: np.ndarray) -> np.ndarray:
        if not self._chunks:
            return chunk.T if chunk.shape[1] > max(8, len(chunk)) else chunk
        if (channels := self.channels) not in chunk.shape:
            raise ValueError(f"the stream has {channels} channels, so a chunk of shape {chunk.shape} does not fit")
        return chunk if chunk.shape[1] == channels else chunk.T

    def __getitem__(self, span: slice) -> np.ndarray:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0][span.start - self._start : span.stop - self._start]

    def forget(self, before: int) -> None:
        if before > self._start:
            self._chunks, self._start = [self[before : self.stop]], before


class _Format(NamedTuple):
    samplerate: int
    channels: int
    subtype: str
    endian: Literal["little", "big"] = "little"


def from_pipe(pipe: io.BufferedIOBase, rate: int | None) -> Blocks:
    """WAV, or raw mono 16-bit samples at ``rate``, a block as soon as it can be read."""
    if not (start := pipe.read(12)):
        raise ValueError("the input is empty")
    if not _WAV.match(start):
        start += pipe.read(20)
        if container(start) or start.startswith((b"OggS", b"ID3")) or (rate is None and looks_like_audio(start)):
            raise ValueError(f"the input is neither WAV nor raw samples; {_CONVERT}")
        if rate is None:
            raise ValueError("the input has no header that would tell its sample rate; give --rate")
        yield from _samples(pipe, _Format(rate, 1, "PCM_16"), start, math.inf)
        return
    form, size = _wav_header(pipe, start)
    if rate not in (None, form.samplerate):
        raise ValueError(f"the input is WAV at {form.samplerate} Hz, not {rate}; leave the rate out")
    yield from _samples(pipe, form, b"", size)
    while following := pipe.read(size % 2 + 8):  # Tags, another file, or more samples than the header knew of.
        name, length = following[-8:-4], int.from_bytes(following[-4:], form.endian)
        if name in (b"RIFF", b"RIFX", b"RF64"):
            other, size = _wav_header(pipe, following[-8:] + pipe.read(4))
            if other != form:
                raise ValueError("the input joins WAV files of different formats; give each a stream of its own")
            yield from _samples(pipe, form, b"", size)
        elif re.fullmatch(rb"[A-Za-z][\w ]{3}", name) and length < _MAX_HEADER_BYTES:
            size = len(pipe.read(length))
        elif len(following) >= 8:
            yield from _samples(pipe, form, following, math.inf)


def _wav_header(pipe: io.BufferedIOBase, header: bytes) -> tuple[_Format, int]:
    """Read up to the first sample. Returns the format, and the bytes of sound that are declared."""
    endian: Literal["little", "big"] = "big" if header.startswith(b"RIFX") else "little"
    while True:
        chunk = pipe.read(8)
        size = int.from_bytes(chunk[4:], endian)
        if chunk.startswith(b"data"):
            break
        if len(chunk) < 8 or len(header) + size > _MAX_HEADER_BYTES:
            raise ValueError("the input's WAV header is cut short or damaged")
        header += chunk + pipe.read(size + size % 2)
    if header.startswith(b"RF64"):  # Its sizes lie in its first chunk, and the rest is a plain WAV header.
        header, size = b"RIFF" + header[4:], int.from_bytes(header[28:36], "little")
    try:
        info = soundfile.info(io.BytesIO(header + b"data" + bytes(4)))
    except soundfile.LibsndfileError as error:
        raise ValueError(f"the input's WAV header cannot be read: {error.error_string} To go on, {_CONVERT}") from None
    if info.subtype not in _SAMPLE_BYTES:
        raise ValueError(f"the input is compressed, as {info.subtype}; {_CONVERT}")
    return _Format(info.samplerate, info.channels, info.subtype, endian), size


def _samples(pipe: io.BufferedIOBase, form: _Format, waiting: bytes, size: float) -> Blocks:
    check_audio("the input", 0, form.channels, form.samplerate)
    width = form.channels * _SAMPLE_BYTES[form.subtype]
    size = math.inf if size >= 2**31 - 2**16 else size + -size % width * (width > 2)  # What writers to pipes declare.
    while True:
        data = pipe.read1(int(min(size, _READ_BYTES))) if size else b""
        size, waiting = size - len(data), waiting + data
        if whole := len(waiting) // width * width:
            raw = io.BytesIO(waiting[:whole])
            settings = {**form._asdict(), "format": "RAW", "endian": form.endian.upper()}
            yield form.samplerate, soundfile.read(raw, dtype="float32", always_2d=True, **settings)[0]
            waiting = waiting[whole:]
        if not data:
            return


def from_microphone(device: str | None, rate: int | None, channels: int | None = 1) -> Blocks:
    """``device`` is a number or a part of a name. With no rate or channels, the device's own, if those are few."""
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise ImportError(
            f"a microphone needs the microphone extra and PortAudio ({error}): pip install sounddevice, and on Linux "
            "apt install libportaudio2"
        ) from None
    blocks, lost = queue.Queue[np.ndarray](round(_WAITING_SECONDS / _BLOCK_SECONDS)), [False]
    done = threading.Event()

    def keep(block: np.ndarray, _frames: int, _time: object, status: Any) -> None:
        if done.is_set():  # PortAudio would wait forever to stop a device that always has more.
            raise sounddevice.CallbackAbort
        lost[0] |= status.input_overflow or blocks.full()
        if not blocks.full():
            blocks.put(block.copy())

    chosen = int(device) if device and device.isdecimal() else device or None
    try:
        offered = sounddevice.query_devices(chosen, "input")
        if channels is None and (channels := offered["max_input_channels"]) > _MOST_UNASKED:
            raise OSError(
                f"the microphone offers {channels} inputs, as a sound server does whatever is plugged in; "
                "say how many to open with --inputs"
            )
        rate = rate or round(offered["default_samplerate"])
        source = sounddevice.InputStream(rate, round(_BLOCK_SECONDS * rate), chosen, channels, "int16", callback=keep)
        with source, ExitStack() as first:
            first.callback(done.set)
            while source.active or not blocks.empty():
                if lost[0]:
                    lost[0] = False
                    warnings.warn("some sound was lost, as it came faster than it could be recognised", stacklevel=2)
                try:
                    yield rate, blocks.get(timeout=1)
                except queue.Empty:
                    continue
    except (sounddevice.PortAudioError, ValueError) as error:
        raise OSError(f"the microphone cannot be opened: {error}; python -m sounddevice lists the devices") from None
    raise OSError("the microphone has stopped")
