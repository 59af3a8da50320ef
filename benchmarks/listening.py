"""Speech detection, rejection and streaming.

    UNION_TORCH_DATA=FOLDER python benchmarks/listening.py [--only SUITE...] [--work DIR]

FOLDER holds fsdd/, an4/, librispeech/, speechocean/, speech-commands/, noise/ and sounds/.
"""

import math
import resource
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

import jiwer
import numpy as np
import soxr
import tasks
import torch
from corpora import Bench, main, recipe
from tasks import RATE, Task, percent

import union_torch
from union_torch.data import read_manifest
from union_torch.doctor.clock import race
from union_torch.systems import Recognition
from union_torch.systems.sound.segments import bridged, runs

Spans = list[tuple[float, float]]
_TICK = 160  # Samples in the 10 ms by which detectors are scored.


def sounds(bench: Bench) -> Iterator[dict]:
    """The share of the sounds that give no words."""
    models = {"digits": (bench.system("fsdd", "digits"), None), "english": (union_torch.load("english"), "yes,no,stop")}
    for split in ("test", "dev", "train"):
        clips = tasks.sounds(bench, split)
        for name, (system, words) in models.items():
            ways = {"no detection": {"detect": False, "reject": False}, "default": {}, "reject": {"reject": True}}
            results = {way: system.recognize_batch(clips, RATE, words=words, **own) for way, own in ways.items()}
            figures = {way: percent(not result.words for result in own) for way, own in results.items()}
            yield {"sounds": split, "clips": len(clips), "model": name} | figures


def _by_energy(sound: np.ndarray, threshold_db: float, reference: float) -> Spans:
    """Where the power of 30 ms lies so far above a quantile of its own, with pauses of under 0.45 s closed."""
    power = np.convolve(np.square(sound[: len(sound) // _TICK * _TICK]).reshape(-1, _TICK).mean(1), [1, 1, 1], "same")
    loud = power > np.quantile(power, reference) * 10 ** (threshold_db / 10)
    return (bridged(runs(loud), 45) * _TICK / RATE).tolist()


def _detectors() -> dict[str, Callable[[np.ndarray], Spans]]:
    """Each with its own threshold. All close pauses of under 0.45 s."""
    import silero_vad

    silero, ours = silero_vad.load_silero_vad(onnx=True), union_torch.SpeechDetector()

    def with_silero(sound: np.ndarray) -> Spans:
        found = silero_vad.get_speech_timestamps(torch.tensor(sound), silero, min_silence_duration_ms=450)
        return [(span["start"] / RATE, span["end"] / RATE) for span in found]

    return {
        "ours": lambda sound: ours.detect(sound, RATE),
        "silero-vad": with_silero,
        "energy": lambda sound: _by_energy(sound, 6, 0.2),
    }


def _ticks(spans: Spans, samples: int, margin: float = 0) -> np.ndarray:
    times = np.arange(0, samples, _TICK)[:, None] / RATE
    starts, ends = np.reshape(spans, (-1, 2)).T
    return ((starts - margin <= times) & (times < ends + margin)).any(1)


def detection(bench: Bench) -> Iterator[dict]:
    """Sentences, digit strings and single commands between pauses of 2 s. The truth is where the clean recording is
    within 25 dB of its peak, and the 0.1 s on each side of an edge is not scored.
    """
    parts = [tasks.sentences(bench).sounds[:20], tasks.commands(bench).sounds[::37]]
    parts.append([soxr.resample(sound, 8000, RATE) for sound in tasks.strings(bench).sounds[::10]])
    clean = [sound for part in parts for sound in part]
    task, truths = tasks.with_pauses(Task(clean, [], "")), [np.add(_by_energy(own, -25, 1), 2) for own in clean]
    held_out = bench.work / "held-out-sounds"
    held_out.mkdir(parents=True, exist_ok=True)
    for path in recipe("speech_detector").split_sounds(bench.data)["test"]:
        (held_out / f"{path.parent.name}-{path.name}").write_bytes(path.read_bytes())
    noises = [("band", 0), ("recorded", 0), ("wide", 10), ("wide", 0), ("bursts", 0), (str(held_out), 0)]
    forms = {"clean": task} | {
        f"{Path(name).name} {snr} dB": task.in_noise(bench.noise(name), snr) for name, snr in noises
    }
    clips, detectors = tasks.sounds(bench), _detectors()
    speeds = race({name: lambda own=own: own(task.sounds[0]) for name, own in detectors.items()}, torch.device("cpu"))
    for name, detect in detectors.items():
        row = {"detector": name}
        for condition, own in forms.items():
            found = np.concatenate([_ticks(detect(sound), len(sound)) for sound in own.sounds])
            inner, outer = (
                np.concatenate(
                    [_ticks(truth, len(sound), margin) for truth, sound in zip(truths, own.sounds, strict=True)]
                )
                for margin in (-0.1, 0.1)
            )
            row |= {f"{condition}, missed": percent(~found[inner]), f"{condition}, false": percent(found[~outer])}
        row["sounds with no speech"] = percent(not detect(clip) for clip in clips)
        yield row | {"times_real_time": round(len(task.sounds[0]) / RATE / speeds[name])}


def other_talk(bench: Bench, task: Task, split: str) -> Task:
    """Sentences that the task's grammar does not allow, with no truth."""
    if not (path := bench.work / "english" / "speechocean" / f"{split}.csv").exists():
        recipe("english").write_manifests(bench.data, bench.work / "english", [])
    rows = [*read_manifest(bench.manifest("librispeech", split))[::3], *read_manifest(path)[::2]]
    rows = [row for row in rows if row.text not in task.truths and len({*row.text.split()} - {*tasks.DIGITS}) > 1]
    rows = rows[:: math.ceil(len(rows) / len(task.sounds))]
    return replace(
        task, sounds=[row.read(task.rate)[: 8 * task.rate] for row in rows], truths=[None] * len(rows), pause=0
    )


def trials(bench: Bench, system: union_torch.Recognizer, task: Task, split: str) -> Iterator[tuple]:
    """A condition, a truth and a result. Speech in the grammar and other talk are each heard clean and at 10 dB."""
    noises = [bench.noise("recorded"), bench.noise("wide")] if split == "test" else ["ringtone", "white"]
    for own in (task, other_talk(bench, task, split)):
        forms = [("clean", own), *(("10 dB", own.every(2).in_noise(noise, 10)) for noise in noises)]
        for condition, form in forms:
            results = system.recognize_batch(form.sounds, form.rate, grammar=form.grammar, reject=False)
            yield from ((condition, *pair) for pair in zip(form.truths, results, strict=True))


def words_right(truth: str | None, result: Recognition) -> np.ndarray:
    right = np.zeros(len(result.words), bool)
    for chunk in jiwer.process_words(truth, result.text).alignments[0] if truth and result.words else []:
        right[chunk.hyp_start_idx : chunk.hyp_end_idx] = chunk.type == "equal"
    return right


def calibration_error(confidences: list[float], right: list[bool]) -> float:
    """The mean gap, in points, between the confidence and the share that is right, over ten bins."""
    bins = np.minimum(9, (10 * np.array(confidences)).astype(int))
    return round(100 * np.abs(np.bincount(bins, np.subtract(confidences, right))).sum() / len(bins), 1)


def rejection(bench: Bench) -> Iterator[dict]:
    """Beside a threshold on the score for a second of words, which is set on the test data to keep as many."""
    english, commands = union_torch.load("english"), tasks.commands(bench).every(3)
    cases = {
        "digits, FSDD strings": (bench.system("fsdd", "digits"), tasks.strings(bench)),
        "english, commands": (english, commands),
        "english, FSDD strings": (english, tasks.strings(bench).every(2)),
        "english, orders": (english, tasks.orders(bench)),
    }
    for name, (system, task) in cases.items():
        found, row = list(trials(bench, system, task, "test")), {"case": name}
        least, given = system.config.confidence.threshold, [trial for trial in found if trial[2].words]
        for condition in ("clean", "10 dB"):
            own = [(truth, result) for heard, truth, result in found if heard == condition]
            row[f"kept, {condition}"] = percent(one.confidence >= least for truth, one in own if one.text == truth)
            row[f"rejected, {condition}"] = percent(one.confidence < least for truth, one in own if truth is None)
        right = [result for _, truth, result in given if result.text == truth]
        floor = np.quantile(list(map(_pace, right)), np.mean([result.confidence < least for result in right]))
        row["rejected by score"] = percent(_pace(result) < floor for _, truth, result in found if truth is None)
        texts = [(result.confidence, result.text == truth) for _, truth, result in given]
        words = [
            (word.confidence, right)
            for _, truth, result in given
            for word, right in zip(result.words, words_right(truth, result), strict=True)
        ]
        errors = (calibration_error(*zip(*pairs, strict=True)) for pairs in (texts, words))
        yield row | dict(zip(("text calibration error", "word calibration error"), errors, strict=True))


def _pace(result: Recognition) -> float:
    return result.score / (result.words[-1].end - result.words[0].start) if result.words else -math.inf


def listen(stream: union_torch.systems.Stream, sound: np.ndarray, size: int) -> list[tuple[Recognition, int]]:
    """Each result, with the samples that had been given when it came."""
    found = [(one, at + size) for at in range(0, len(sound), size) for one in stream.accept(sound[at : at + size])]
    return found + [(one, len(sound)) for one in stream.finish()]


def streaming(bench: Bench) -> Iterator[dict]:
    """Recordings between pauses of 2 s, in chunks of 100 ms. The delay counts from the end of the recording itself."""
    cases = {
        "digits, FSDD strings": (bench.system("fsdd", "digits"), tasks.strings(bench), False),
        "english, commands": (union_torch.load("english"), tasks.commands(bench).every(5), True),
    }
    for name, (system, task, with_grammar) in cases.items():
        options = {"grammar": task.grammar} if with_grammar else {}
        ends = [2 + _by_energy(soxr.resample(sound, task.rate, RATE), -30, 1)[-1][1] for sound in task.sounds]
        task, stream = tasks.with_pauses(task), system.stream(task.rate, **options)
        forms = {"clean": task} | {
            f"{noise} 10 dB": task.in_noise(bench.noise(noise), 10) for noise in ("recorded", "wide")
        }
        for condition, own in forms.items():
            found = [listen(stream, sound, task.rate // 10) for sound in own.sounds]
            texts = [" ".join(result.text for result, _ in results) for results in found]
            delays = [results[-1][1] / task.rate - end for results, end in zip(found, ends, strict=True) if results]
            again = (
                [one for one, _ in listen(stream, sound, size)] == [one for one, _ in results]
                for sound, results in zip(own.sounds[::20], found[::20], strict=True)
                for size in (131, 100_000)
            )
            yield {
                "case": name,
                "condition": condition,
                "files": own.right([result.text for result in system.recognize_batch(own.sounds, own.rate, **options)]),
                "stream": own.right(texts),
                "median_delay": round(np.median(delays), 2),
                "within_0.8_s": percent(delay <= 0.8 for delay in delays),
                "same_for_other_chunks": percent(again),
            }


def ten_hours(bench: Bench) -> Iterator[dict]:
    """Digit strings in a stream of 100 ms chunks, with about as much pause as speech. The last hour reads ``partial``
    after every chunk.
    """
    task = tasks.with_pauses(tasks.strings(bench), 1).in_noise(bench.noise("recorded"), 10)
    sound, stream = np.concatenate(task.sounds), bench.system("fsdd", "digits").stream(8000)
    chunks = (sound[at : at + 800] for turn in count() for at in [turn % (len(sound) // 800) * 800])
    for hour in range(1, 12):
        start, results = time.perf_counter(), 0
        for _ in range(36_000):
            results += len(stream.accept(next(chunks)))
            _ = hour > 10 and stream.partial
        spent, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        figures = {"ms_a_chunk": round(spent / 36, 3), "times_real_time": round(3600 / spent), "peak_mb": peak // 1024}
        yield {"hour": hour, "partials": hour > 10, "results": results} | figures


if __name__ == "__main__":
    main(__doc__, ten_hours, sounds, detection, rejection, streaming)
