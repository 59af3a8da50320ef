"""LibriSpeech sentences, and pretrained recognisers whose outputs are kept in the work folder."""

import hashlib
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import jiwer
import numpy as np
import torch

from union_torch.data import read_audio
from union_torch.data.text import Normalizer

RATE, WAV2VEC2 = 16_000, "facebook/wav2vec2-base-960h"


def sentences(folder: Path, count: int, words: range = range(10, 21)) -> tuple[list[np.ndarray], list[str]]:
    """Seeded sentences of a few seconds, with the speakers taking turns, at one level. Gives audio and transcripts."""
    rng, speakers = np.random.default_rng(0), []
    for speaker in sorted(path for path in folder.iterdir() if path.is_dir()):
        lines = [
            line.split(" ", 1) for path in sorted(speaker.glob("*/*.txt")) for line in path.read_text().splitlines()
        ]
        own = [(name, text) for name, text in lines if len(text.split()) in words]
        speakers.append([(speaker, *own[index]) for index in rng.permutation(len(own))])
    chosen = [own[turn] for turn in range(count) for own in speakers if turn < len(own)][:count]
    audio = [read_audio(next(speaker.glob(f"*/{name}.*")), RATE)[0] for speaker, name, _ in chosen]
    return [0.03 * speech / speech.std() for speech in audio], [text for *_, text in chosen]


def as_words(text: str) -> str:
    """LibriSpeech has no hyphens, so one counts as a space."""
    return Normalizer()(text).replace("-", " ")


def word_errors(truths: Sequence[str], guesses: Sequence[str]) -> float:
    """In % of the words."""
    return round(100 * jiwer.wer(list(map(as_words, truths)), list(map(as_words, guesses))), 1)


def capped_errors(truths: Sequence[str], guesses: Sequence[str]) -> float:
    """The same, with no more errors in a sentence than it has words, since Whisper can run on."""
    pairs = zip(truths, guesses, strict=True)
    rates = [min(1, jiwer.wer(as_words(truth), as_words(guess))) for truth, guess in pairs]
    return round(100 * float(np.average(rates, weights=[len(truth.split()) for truth in truths])), 1)


@cache
def load_network(name: str):
    import transformers

    kind = transformers.AutoModelForCTC if name == WAV2VEC2 else transformers.AutoModelForSpeechSeq2Seq
    return transformers.AutoProcessor.from_pretrained(name), kind.from_pretrained(name, use_safetensors=True).eval()


def _kept(work: Path, name: str, speech: np.ndarray) -> Path:
    (folder := work / name.replace("/", "-")).mkdir(parents=True, exist_ok=True)
    return folder / hashlib.sha256(speech.astype(np.float32).tobytes()).hexdigest()[:32]


@torch.no_grad()
def logits(work: Path, speech: np.ndarray) -> torch.Tensor:
    """wav2vec2's, ``(frames, letters)``."""
    if not (path := _kept(work, WAV2VEC2, speech)).exists():
        processor, model = load_network(WAV2VEC2)
        torch.save(model(**processor(speech, sampling_rate=RATE, return_tensors="pt")).logits[0].clone(), path)
    return torch.load(path)


def spell(scores: torch.Tensor) -> str:
    """The best letter of each frame, read as CTC."""
    return re.sub("<.*?>", "", _tokenizer().decode(scores.argmax(-1)))


def letters(text: str) -> list[int]:
    return _tokenizer()(text.upper()).input_ids


@cache
def _tokenizer():
    import transformers

    return transformers.AutoTokenizer.from_pretrained(WAV2VEC2)
