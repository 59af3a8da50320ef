"""Make a folder of instruments, drums, effects and tunes, for other recipes to train in.

    python recipes/more_sounds.py OUT [--root FOLDER]

It reads the Debian packages fluid-soundfont-gm and sonic-pi-samples, installed or unpacked under FOLDER.
"""

import re
import struct
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from union_torch.data import read_audio
from union_torch.data.folders import find_audio

RATE, TUNES, TUNE_SECONDS = 16_000, 150, 5
_VOICES = re.compile("choir|vox|voice|ahh|ooh|doo(?!r)|robot|scream|laugh", re.IGNORECASE)
_HEADER, _RIGHT_CHANNEL = struct.Struct("<20s5IBbHH"), 2


def _chunks(riff: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and the body of each, and of each in a list of them."""
    at = 4
    while at < len(riff):
        name, size = struct.unpack_from("<4sI", riff, at)
        body, at = riff[at + 8 : at + 8 + size], at + 8 + size + size % 2
        yield from _chunks(body) if name == b"LIST" else [(name, body)]


def sound_font(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The samples of a SoundFont 2 file, with their names. Of a stereo pair, it gives the left."""
    chunks = dict(_chunks(path.read_bytes()[8:]))
    samples = np.frombuffer(chunks[b"smpl"], "<i2")
    for name, start, end, _, _, rate, _, _, _, kind in _HEADER.iter_unpack(chunks[b"shdr"][: -_HEADER.size]):
        if kind != _RIGHT_CHANNEL:
            yield (
                name.split(b"\0")[0].decode("latin-1"),
                soxr.resample(samples[start:end] / np.float32(2**15), rate, RATE),
            )


def tune(sounds: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Up to five of them, each played on a beat at pitches of one scale."""
    heard, beat = np.zeros(2 * TUNE_SECONDS * RATE, np.float32), rng.uniform(0.1, 0.4) * RATE
    for which in rng.integers(len(sounds), size=rng.integers(1, 6)):
        sound, every = sounds[which] / sounds[which].std() * np.exp(rng.normal(0, 0.5)), rng.choice([1, 2, 4]) * beat
        for start in np.arange(0, TUNE_SECONDS * RATE, every).astype(int):
            note = soxr.resample(sound, 2 ** (rng.choice([-5, -3, 0, 2, 4, 7]) / 12), 1)[
                : int(every * rng.uniform(0.6, 2))
            ]
            heard[start : start + len(note)] += note * np.linspace(10, 0, len(note)).clip(max=1) * (rng.random() < 0.8)
    return heard[: TUNE_SECONDS * RATE]


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--root", type=Path, default=Path("/"))
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    share = arguments.root / "usr" / "share"
    named = [(path.stem, read_audio(path, RATE)[0]) for path in find_audio(share / "sonic-pi" / "samples")]
    named += list(sound_font(share / "sounds" / "sf2" / "FluidR3_GM.sf2"))[::2]  # Neighbours differ only in pitch.
    sounds = [sound[: 8 * RATE] for name, sound in named if len(sound) > RATE // 10 and not _VOICES.search(name)]
    arguments.out.mkdir(parents=True, exist_ok=True)
    for number, sound in enumerate(sounds + [tune(sounds, rng) for _ in range(TUNES)]):
        soundfile.write(arguments.out / f"{number}.flac", 0.9 * sound / abs(sound).max(), RATE)
