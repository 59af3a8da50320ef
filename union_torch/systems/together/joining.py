"""Separate recordings of one event, as the channels of one."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, zip_longest
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from union_torch._lazy import LateImport
from union_torch.data.audio import mix_channels, pcm_scale
from union_torch.data.limits import MAX_CHANNELS
from union_torch.systems.sound.inputs import Audio, audio_name, in_blocks
from union_torch.systems.together.clocks import MOST_MINUTES, Clock, find_clocks, find_matches, onsets

soxr = LateImport("soxr")

Device = Audio | tuple[Audio, int]  # Bare samples may come with a rate of their own.
_BLOCK, _IN_MEMORY = 1 << 18, 1 << 23  # Samples, and bytes.


class Together:
    """Recordings that may differ in rate, length, start and clock. A device is silent where it did not record.

    Attributes:
        devices: The recordings. The channels of each are mixed.
        clocks: Where each lies in the event, which begins with the earliest. It is empty until they have been read.
    """

    def __init__(self, devices: Sequence[Device]) -> None:
        if not isinstance(devices, list | tuple):
            raise ValueError(f"with together, the audio must be a list of recordings, not {type(devices).__name__}")
        if not 1 <= len(devices) <= MAX_CHANNELS:
            raise ValueError(f"together takes 1 to {MAX_CHANNELS} recordings of one event, not {len(devices)}")
        self.devices, self.clocks = list(devices), list[Clock]()

    def __str__(self) -> str:
        return " + ".join(audio_name(_with_rate(device, None)[0]) for device in self.devices)

    def blocks(self, sample_rate: int | None, rate: int) -> Iterator[np.ndarray]:
        """``(devices, samples)`` at ``rate``. Each recording is decoded once, and waits on the disk if it is long."""
        with ExitStack() as stack:
            kept = [_Kept(stack.enter_context(SpooledTemporaryFile(_IN_MEMORY))) for _ in self.devices]
            pairs = zip(kept, self.devices, strict=True)
            self._place([onsets(own.keep(*_with_rate(device, sample_rate), rate), rate) for own, device in pairs])
            rows = [_evenly(own.on_time(clock, rate)) for own, clock in zip(kept, self.clocks, strict=True)]
            for parts in zip_longest(*rows, fillvalue=np.zeros(0, np.float32)):
                longest = max(map(len, parts))
                yield np.stack([np.pad(part, (0, longest - len(part))) for part in parts])

    def _place(self, each: Sequence[np.ndarray]) -> None:
        clocks = find_clocks(find_matches(each), len(each))
        for number, (device, clock) in enumerate(zip(self.devices, clocks, strict=True), 1):
            if clock is None:
                warnings.warn(
                    f"recording {number}, {audio_name(_with_rate(device, None)[0])}, has no sound in common with the "
                    f"others within {MOST_MINUTES} minutes, so it is taken to begin with the earliest",
                    stacklevel=2,
                )
        self.clocks = [clock or Clock(0.0) for clock in clocks]


def _with_rate(device: Device, usual: int | None) -> tuple[Audio, int | None]:
    return device if isinstance(device, tuple) else (device, usual)


class _Kept:
    """One recording, as mono floats in a file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._peak = file, 0.0

    def keep(self, audio: Audio, sample_rate: int | None, rate: int) -> Iterator[np.ndarray]:
        for block in map(mix_channels, in_blocks(audio, sample_rate, rate)):
            self._file.write(block.tobytes())
            self._peak = max(self._peak, np.abs(block).max(initial=0))
            yield block

    def on_time(self, clock: Clock, rate: int) -> Iterator[np.ndarray]:
        """From the start of the event, and at its pace."""
        late = round(clock.start * rate)
        yield from (np.zeros(min(_BLOCK, late - done), np.float32) for done in range(0, late, _BLOCK))
        resampler = soxr.ResampleStream(rate, rate * clock.pace, 1) if clock.pace != 1 else None
        self._file.seek(0)
        for data in chain(iter(lambda: self._file.read(4 * _BLOCK), b""), [b""]):
            block = np.frombuffer(data, np.float32) * pcm_scale(self._peak)
            yield block if resampler is None else resampler.resample_chunk(block, last=not data)


def _evenly(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The same samples, in blocks of which only the last is short."""
    waiting = np.zeros(0, np.float32)
    for block in blocks:
        waiting = np.concatenate([waiting, block])
        while len(waiting) > _BLOCK:
            yield waiting[:_BLOCK]
            waiting = waiting[_BLOCK:]
    yield waiting
