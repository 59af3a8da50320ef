"""Several devices into one Whisper transcript, and --enhance. Figures are word error rates, in %.

    UNION_TORCH_DATA=FOLDER python benchmarks/whisper_devices.py [--only SUITE...] [--work DIR]

FOLDER holds librispeech/, noise/, city-noise/, sounds/ and rooms/. It takes hours on one core.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import rivals
import scenes
import soundfile
import soxr
import torch
from corpora import Bench, main
from costs import command
from pretrained import RATE, WAV2VEC2, capped_errors, load_network, sentences, word_errors
from scipy.signal import oaconvolve

import union_torch
from union_torch.data import Noise
from union_torch.doctor.clock import seconds

TINY, BASE = "openai/whisper-tiny", "openai/whisper-base"
SENTENCES, WORDS, SPLIT = 25, range(32, 61), "test-clean"
ROOMS, ALL_IN_NOISE = "measured rooms", "4, all in noise"
ONE_IS_GOOD = ("3 dead", "3 in loud noise", "3 with a second talker", "1 liar, 3 good")


def _sentences(bench: Bench, count: int = SENTENCES) -> tuple[list[np.ndarray], list[str]]:
    return sentences(bench.data / "librispeech" / SPLIT, count, WORDS)


def _noise(bench: Bench) -> Noise:
    folders = (bench.data / name for name in ("noise/wide", "city-noise"))
    return Noise("wide and city", [source for folder in folders for source in Noise.parse(str(folder), RATE).sources])


def _events(bench: Bench) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Each sentence's text, and what four devices hear of it in each scene."""
    (audio, truths), noise, rooms = _sentences(bench, 40), _noise(bench), scenes.measured_rooms(bench.data)
    for turn, (speech, truth) in enumerate(zip(audio[:SENTENCES], truths, strict=False)):
        rng, others = np.random.default_rng(turn), [audio[(turn + step) % 40] for step in (7, 13, 19)]
        more = {
            ROOMS: scenes.scattered(speech, rooms[turn % len(rooms)], noise, turn),
            ALL_IN_NOISE: np.stack([speech + noise.draw(speech, 0, turn + 3 * place, rng) for place in range(4)]),
        }
        yield truth, scenes.mixed(speech, others, noise, turn) | more


def _compare(bench: Bench, name: str, wanted: Sequence[str]) -> Iterator[dict]:
    system, truths, guesses = union_torch.load(f"hf:{name}"), [], defaultdict(lambda: defaultdict(list))
    for truth, heard in _events(bench):
        truths.append(truth)
        united = system.recognize_batch([heard[scene] for scene in wanted], RATE, channel="union", language="en")
        for scene, ours in zip(wanted, united, strict=True):
            texts, confidences, mean = rivals.read(name, heard[scene])
            ranked = [texts[place] for place in np.argsort(confidences)[::-1]]
            for rule, text in {
                "The first device alone": texts[0],
                "The most confident device": ranked[0],
                "The best, chosen with the transcript": min(texts, key=lambda own: word_errors([truth], [own])),
                "Mean of probabilities": mean,
                "A vote (ROVER)": rivals.vote(ranked),
                "`--channel union`": ours.text,
            }.items():
                guesses[rule][scene].append(text)
    for rule, by_scene in guesses.items():
        errors = {scene: capped_errors(truths, texts) for scene, texts in by_scene.items()}
        yield {"rule": rule, "words": len(" ".join(truths).split())} | errors


def whisper_tiny(bench: Bench) -> Iterator[dict]:
    yield from _compare(bench, TINY, [ROOMS, ALL_IN_NOISE, "moving", *ONE_IS_GOOD])


def whisper_base(bench: Bench) -> Iterator[dict]:
    yield from _compare(bench, BASE, [ROOMS, ALL_IN_NOISE, "moving"])


def safe_enhancing(bench: Bench) -> Iterator[dict]:
    audio, truths = _sentences(bench)
    noises = {
        "rings -10 dB": (Noise.parse(bench.noise("recorded"), RATE), -10),
        "sounds 0 dB": (scenes.everyday_sounds(bench.data), 0),
        "city 5 dB": (Noise.parse(str(bench.data / "city-noise"), RATE), 5),
        "wide 5 dB": (Noise.parse(bench.noise("wide"), RATE), 5),
    }
    conditions = {"clean": audio} | {
        name: [speech + noise.draw(speech, snr, turn, np.random.default_rng(turn)) for turn, speech in enumerate(audio)]
        for name, (noise, snr) in noises.items()
    }
    ways = {"Untreated": {}, "`--stages union`": {"stages": "union"}, "`--enhance`": {"enhance": True}}
    for name, usual in ((TINY, {"language": "en"}), (WAV2VEC2, {})):
        system = union_torch.load(f"hf:{name}")
        for way, options in ways.items():
            row = {"network": name.partition("/")[2], "sound": way, "words": len(" ".join(truths).split())}
            for condition, sounds in conditions.items():
                results = system.recognize_batch(sounds, RATE, **usual, **options)
                row[condition] = capped_errors(truths, [result.text for result in results])
            yield row


@torch.inference_mode()
def _by_transformers(name: str, sounds: Sequence[np.ndarray]) -> list[str]:
    processor, network = load_network(name)
    features = processor(list(sounds), sampling_rate=RATE, return_tensors="pt").input_features
    return processor.batch_decode(network.generate(features, language="en"), skip_special_tokens=True)


def whisper_speed(bench: Bench) -> Iterator[dict]:
    """Four devices in a room, where ours also runs the beamformer. The ways take turns, on one event after another."""
    events, cpu = [heard[ROOMS] for _, heard in _events(bench)][:9], torch.device("cpu")
    system = union_torch.load(f"hf:{TINY}")
    ways = {
        "`--channel union`": partial(system.recognize, sample_rate=RATE, channel="union", language="en"),
        "Each device alone, as one batch": partial(system.recognize_batch, sample_rate=RATE, language="en"),
        "The same in transformers, with no word times": partial(_by_transformers, TINY),
    }
    times = np.array([[seconds(partial(way, event), cpu) for way in ways.values()] for event in events])[1:]
    for way, own in zip(ways, times.T, strict=True):
        yield {"way": way, "seconds": round(np.median(own), 2), "ours over it": round(np.median(times[:, 0] / own), 2)}


def whisper_alone(bench: Bench) -> Iterator[dict]:
    audio, system = _sentences(bench)[0], union_torch.load(f"hf:{TINY}")
    pairs = zip(system.recognize_batch(audio, RATE, language="en"), _by_transformers(TINY, audio), strict=True)
    yield {"sentences": len(audio), "the same": sum(ours.text == theirs.strip() for ours, theirs in pairs)}


def _record(bench: Bench, parts: Sequence[np.ndarray]) -> list[str]:
    """Three devices in a meeting room, with noises of their own. The last starts 40 s late, and is 100 ppm fast."""
    event, rng, paths = np.concatenate(parts), np.random.default_rng(0), []
    responses, noises = scenes.measured_rooms(bench.data)[2][::4], _noise(bench)
    for number, (late, rate, pace) in enumerate([(0, 16_000, 1), (0, 22_050, 1), (40, 16_000, 1 + 1e-4)]):
        sound = oaconvolve(event, responses[number])[late * RATE : len(event)]
        sound = 0.03 * (sound + noises.draw(sound, 10, 4 * number, rng)) / sound.std()
        paths.append(str(bench.work / f"device-{number}.flac"))
        soundfile.write(paths[-1], soxr.resample(sound, RATE, rate * pace).clip(-1, 1), rate)
    return paths


def whisper_hour(bench: Bench) -> Iterator[dict]:
    """Through the command line. The hour ends with the sentences that it begins with; the short run has only those."""
    audio, truths = _sentences(bench, 230)
    parts, said = [np.pad(speech, (0, RATE // 2)) for speech in audio], " ".join(truths[:SENTENCES])
    ends = np.cumsum(list(map(len, parts))) / RATE
    span, middle = ends[SENTENCES - 1], int(np.searchsorted(ends, 3600 - ends[SENTENCES - 1])) + 1
    bench.work.mkdir(parents=True, exist_ok=True)
    for event in (parts[:SENTENCES], parts[:middle] + parts[:SENTENCES]):
        paths = _record(bench, event)
        _, megabytes, output = command("recognize", f"hf:{TINY}", *paths, "--together", "--language=en", "--json")
        result, total = json.loads(output), sum(map(len, event)) / RATE
        first, last = (
            " ".join(word["word"] for word in result["words"] if start <= word["start"] < start + span - 0.25)
            for start in (0, total - span)
        )
        yield {
            "minutes": round(total / 60),
            "megabytes": megabytes,
            "at the start": word_errors([said], [first]),
            "at the end": word_errors([said], [last]),
            "starts_at": result["devices"][2]["starts_at"],
            "fast_by_ppm": result["devices"][2]["fast_by_ppm"],
        }


if __name__ == "__main__":
    main(__doc__, whisper_tiny, whisper_base, safe_enhancing, whisper_alone, whisper_speed, whisper_hour)
