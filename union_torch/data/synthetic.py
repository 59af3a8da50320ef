"""Synthetic digit strings from eSpeak NG, for the demo and the tests."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from union_torch._lazy import LateImport
from union_torch.data.audio import write_audio
from union_torch.data.manifest import Utterance, write_manifest
from union_torch.data.recipes import DIGITS, STRING_LENGTHS, join_words

soxr = LateImport("soxr")

SAMPLE_RATE = 8000
# Of eSpeak's variants, those that sound like people rather than robots or whispers.
VOICES = (
    "m1", "f1", "m2", "f2", "m3", "f3", "m4", "f4", "m5", "f5", "m6", "m7", "m8", "Alex", "Andrea", "Andy", "Annie",
    "Denis", "Gene", "Hugo", "Jacky", "Lee", "Mario", "Michael", "Mike", "adam", "anika", "antonio", "aunty",
    "belinda", "benjamin", "boris", "caleb", "david", "ed", "edward", "john", "linda", "max", "michel", "paul",
    "pedro", "quincy", "rob", "robert", "steph", "travis", "victor",
)  # fmt: skip
_SYNCHRONOUS, _RATE, _PITCH = 2, 1, 3  # From speak_lib.h.


class _Engine:
    def __init__(self) -> None:
        try:
            import espeakng_loader
        except ImportError:
            raise ImportError("synthetic speech needs the demo extra: pip install espeakng-loader") from None
        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self._rate = self._library.espeak_Initialize(_SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), 0)
        self._library.espeak_ng_SetRandSeed(1)  # Otherwise the clock seeds its breath noise.
        self._chunks: list[bytes] = []
        self._callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(self._receive)
        self._library.espeak_SetSynthCallback(self._callback)

    def _receive(self, samples: int | None, count: int, _: Any) -> int:
        if samples and count > 0:
            self._chunks.append(ctypes.string_at(samples, 2 * count))
        return 0

    def choose(self, voice: str) -> None:
        if self._library.espeak_SetVoiceByName(f"en-us+{voice}".encode()):
            raise ValueError(f"eSpeak NG has no voice {voice!r}")

    def say(self, text: str, words_per_minute: int, pitch: int) -> np.ndarray:
        self._library.espeak_SetParameter(_RATE, words_per_minute, 0)
        self._library.espeak_SetParameter(_PITCH, pitch, 0)
        self._chunks.clear()
        self._library.espeak_Synth(text.encode(), ctypes.c_size_t(len(text) + 1), 0, 0, 0, 0, None, None)
        samples = np.trim_zeros(np.frombuffer(b"".join(self._chunks), np.int16))
        return soxr.resample(samples.astype(np.float32) / 2**15, self._rate, SAMPLE_RATE)


_engine = cache(_Engine)


def synthesize(folder: Path, voices: tuple[str, ...], strings: int, rng: np.random.Generator) -> list[Utterance]:
    """Write some random digit strings for each voice, at varying speed and pitch."""
    utterances = []
    for voice in voices:
        _engine().choose(voice)
        for index in range(strings):
            text = " ".join(rng.choice(DIGITS, rng.choice(STRING_LENGTHS)))
            speech = _engine().say(text, int(rng.integers(130, 180)), int(rng.integers(40, 60)))
            utterances.append(Utterance(folder / f"{voice}_{index}.wav", text, voice))
            write_audio(utterances[-1].audio, join_words([speech], SAMPLE_RATE, rng), SAMPLE_RATE)
    return utterances


def synthesize_corpus(out: Path) -> dict[str, list[Utterance]]:
    """Write the demo's recordings and manifests. Every fourth voice is kept from digit training, to test it."""
    rng = np.random.default_rng(0)
    unheard = VOICES[3::4]
    heard = tuple(voice for voice in VOICES if voice not in unheard)
    plan = {
        "digits-train": (heard, 8),
        "digits-test": (unheard, 6),
        "speakers-train": (VOICES[:12], 10),
        "speakers-test": (VOICES[:12], 5),
    }
    corpus = {name: synthesize(out / "audio" / name, voices, strings, rng) for name, (voices, strings) in plan.items()}
    for name, utterances in corpus.items():
        write_manifest(out / f"{name}.csv", utterances)
    return corpus
