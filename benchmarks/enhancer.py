"""The built-in enhancer in front of pretrained recognisers, beside RNNoise and noisereduce.

    UNION_TORCH_DATA=FOLDER python benchmarks/enhancer.py [--only SUITE...] [--work DIR]

FOLDER holds librispeech/, noise/, sounds/ and speech-commands/. The networks' outputs are kept in the work folder.
"""

from collections.abc import Iterator
from functools import partial

import noisereduce
import numpy as np
import soxr
import torch
from corpora import Bench, main
from pretrained import RATE, letters, logits, sentences, spell, word_errors
from pyrnnoise import rnnoise
from pystoi import stoi
from scenes import everyday_sounds

import union_torch
from union_torch.data import Noise, read_audio
from union_torch.doctor.clock import race

SENTENCES = 33  # Three for each of the 11 ring tones.
_RNNOISE_DELAY = 960  # Samples at 48 kHz.


def _rnnoise(audio: np.ndarray) -> np.ndarray:
    state, peak = rnnoise.create(), max(1, np.abs(audio).max() * 1.5)
    samples = np.pad(soxr.resample(audio / peak, RATE, 48_000), (0, _RNNOISE_DELAY + 6))
    frames = [rnnoise.process_mono_frame(state, samples[at : at + 480])[0] for at in range(0, len(samples), 480)]
    rnnoise.destroy(state)
    return soxr.resample(np.concatenate(frames)[_RNNOISE_DELAY:] / 2**15, 48_000, RATE)[: len(audio)] * peak


METHODS = {
    "untreated": lambda audio: audio,
    "noisereduce": partial(noisereduce.reduce_noise, sr=RATE),
    "RNNoise": _rnnoise,
    "speech-enhancer": partial(union_torch.load("speech-enhancer").enhance, sample_rate=RATE),
}


def _conditions(bench: Bench) -> tuple[dict[str, list[np.ndarray]], list[str]]:
    audio, truths = sentences(bench.data / "librispeech/test-clean", SENTENCES)
    sounds = everyday_sounds(bench.data)
    rings, wide = (Noise.parse(bench.noise(name), RATE) for name in ("recorded", "wide"))
    noises = {
        "rings 0 dB": (rings, 0),
        "rings -10 dB": (rings, -10),
        "sounds 0 dB": (sounds, 0),
        "wide 5 dB": (wide, 5),
    }
    return {"clean": audio} | {
        name: [speech + noise.draw(speech, snr, turn, np.random.default_rng(turn)) for turn, speech in enumerate(audio)]
        for name, (noise, snr) in noises.items()
    }, truths


def _si_sdr(clean: np.ndarray, heard: np.ndarray) -> float:
    target = clean * (heard @ clean) / (clean @ clean)
    return min(60, 10 * np.log10((target @ target) / max(1e-12, np.square(heard - target).sum())))


def enhancer(bench: Bench) -> Iterator[dict]:
    conditions, truths = _conditions(bench)
    for method in ("speech-enhancer", "untreated", "RNNoise", "noisereduce"):
        for name, recordings in conditions.items():
            heard = [METHODS[method](audio).astype(np.float32) for audio in recordings]
            pairs = list(zip(conditions["clean"], heard, strict=True))
            yield {
                "method": method,
                "condition": name,
                "words": len(" ".join(truths).split()),
                "word_error_rate": word_errors(truths, [spell(logits(bench.work, audio)) for audio in heard]),
                "si_sdr": round(float(np.median([_si_sdr(*pair) for pair in pairs])), 1),
                "stoi": round(float(np.mean([stoi(*pair, RATE) for pair in pairs])), 3),
            }


def enhancer_clips(bench: Bench) -> Iterator[dict]:
    """Clean one-second words from many microphones, with wav2vec2 choosing among the 11 by their CTC scores."""
    folders = sorted(path for path in (bench.data / "speech-commands").iterdir() if path.is_dir())
    clips = [
        (index, read_audio(path, RATE)[0])
        for index, folder in enumerate(folders)
        for path in sorted(folder.iterdir())[::40][:20]
    ]
    words = [torch.tensor(letters(folder.name)) for folder in folders]

    def choose(audio: np.ndarray) -> int:
        scores = logits(bench.work, audio).log_softmax(-1)
        scores[:, 0] = scores[:, [0, letters("a a")[1]]].logsumexp(-1)  # A space counts as a blank.
        return int(
            np.argmin(
                [
                    torch.nn.functional.ctc_loss(scores, word, (len(scores),), (len(word),), reduction="sum")
                    for word in words
                ]
            )
        )

    for method in ("untreated", "speech-enhancer"):
        heard = [METHODS[method](audio) for _, audio in clips]
        right = np.mean([choose(audio) == index for (index, _), audio in zip(clips, heard, strict=True)])
        fidelity = np.median([_si_sdr(clean, audio) for (_, clean), audio in zip(clips, heard, strict=True)])
        yield {
            "method": method,
            "clips": len(clips),
            "accuracy": round(100 * float(right), 1),
            "si_sdr": round(float(fidelity), 1),
        }


def enhancer_stream(bench: Bench) -> Iterator[dict]:
    """In chunks of 20 ms. The mean gain in SI-SDR after the first two seconds, in dB."""
    conditions, model = _conditions(bench)[0], union_torch.load("speech-enhancer")

    def streamed(delay: float, audio: np.ndarray) -> np.ndarray:
        stream = model.stream(RATE, delay=delay)
        return np.concatenate([*map(stream.accept, np.split(audio, range(320, len(audio), 320))), stream.finish()])

    ways = {"The whole file": METHODS["speech-enhancer"]}
    for way, treat in (ways | {f"A stream, {own} s late": partial(streamed, own) for own in (0.25, 0.1)}).items():
        row = {"way": way}
        for name in ("rings 0 dB", "rings -10 dB"):
            sounds = (
                [own[2 * RATE :] for own in (clean, audio, treat(audio))]
                for clean, audio in zip(conditions["clean"], conditions[name], strict=True)
            )
            row[name] = round(float(np.mean([_si_sdr(a, c) - _si_sdr(a, b) for a, b, c in sounds])), 1)
        long = np.concatenate(conditions["rings 0 dB"])[: 20 * RATE]
        yield row | {"times_real_time": round(20 / race({way: partial(treat, long)}, torch.device("cpu"))[way])}


def enhancer_speed(bench: Bench) -> Iterator[dict]:
    audio = np.concatenate(_conditions(bench)[0]["rings 0 dB"])[: 60 * RATE]
    jobs = {name: partial(method, audio) for name, method in METHODS.items() if name != "untreated"}
    jobs["speech-enhancer"]()
    for name, seconds in race(jobs, torch.device("cpu"), rounds=5).items():
        yield {"method": name, "times_real_time": round(len(audio) / RATE / seconds)}


if __name__ == "__main__":
    main(__doc__, enhancer, enhancer_clips, enhancer_stream, enhancer_speed)
