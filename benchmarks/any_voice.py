"""The built-in ``english`` beside PocketSphinx, under the same grammars.

    UNION_TORCH_DATA=FOLDER python benchmarks/any_voice.py [--only SUITE...] [--work DIR]

FOLDER holds speech-commands/, fsdd/, an4/, librispeech/, speechocean/, noise/ and sounds/. PocketSphinx's answers and
the small models are kept in the work folder.
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import soxr
import tasks
import torch
from corpora import Bench, main, recipe
from costs import run
from pretrained import WAV2VEC2
from tasks import RATE, Task

import union_torch
from union_torch.data import read_manifest
from union_torch.decoding import CompiledGrammar, Grammar
from union_torch.doctor.clock import race
from union_torch.training import train

_BRIEF = {"gradient.epochs": 2, "gradient.batch_frames": 2400}
_WIDE_BAND = {"sample_rate": 16_000, "frame_length": 512, "hop_length": 256, "channels": 42, "bands": 7}
_GAUSSIANS = {"units.kind": "phones", "units.classes": 400, "model.states": 2, "model.gaussians": 8, "search.beam": 100}
_QUICK_EM = {"training.speed_change": 0, "training.iterations": 2, "gradient.epochs": 0}
SMALL_MODELS = {
    "union": ("phones", _BRIEF),
    "product": ("phones", _BRIEF | {"phone_network.union": False}),
    "gaussians": ("digits", _GAUSSIANS | _QUICK_EM | {f"front_end.{key}": value for key, value in _WIDE_BAND.items()}),
}


def ours(system: union_torch.Recognizer, task: Task, **options: object) -> list[str]:
    """Like its rivals, it must choose."""
    results = system.recognize_batch(task.sounds, task.rate, grammar=task.grammar, reject=False, **options)
    return [result.text for result in results]


def _decoder(task: Task) -> object:
    """Its pass over a lattice takes minutes on sentences, so is off. Its penalty for loops is the best on dev data."""
    import pocketsphinx

    settings = {"bestpath": not any(" " in truth for truth in task.truths)} | ({"wip": 0.001} if task.by_word else {})
    decoder = pocketsphinx.Decoder(lm=None, loglevel="FATAL", **settings)
    decoder.add_jsgf_string("task", task.grammar)
    decoder.activate_search("task")
    return decoder


def _decode(decoder: object, task: Task) -> list[str]:
    texts = []
    for sound in task.sounds:
        sound = soxr.resample(sound, task.rate, RATE)
        decoder.start_utt()
        decoder.process_raw((sound / max(1, abs(sound).max()) * 32767).astype(np.int16).tobytes(), full_utt=True)
        decoder.end_utt()
        texts.append(decoder.hyp().hypstr if decoder.hyp() else "")
    return texts


def sphinx(bench: Bench, task: Task) -> list[str]:
    """With its own US English model. It takes 16 kHz."""
    name = hashlib.sha256(task.grammar.encode() + np.concatenate(task.sounds).tobytes()).hexdigest()[:32]
    if not (path := bench.work / "pocketsphinx" / name).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_decode(_decoder(task), task)))
    return json.loads(path.read_text())


def conditions(bench: Bench, task: Task, clatter: bool) -> dict[str, Task]:
    forms = {"clean": task, "rings 0 dB": task.in_noise(bench.data / "noise/band", 0)}
    if clatter:
        return forms | {"clatter 6 dB": tasks.with_clatter(bench, task, 6)}
    return forms | {"wide 10 dB": task.in_noise(bench.data / "noise/wide", 10)}


def _compare(
    bench: Bench, methods: Mapping[str, Callable[[Task], list[str]]], names: Sequence[str], step: int = 1
) -> Iterator[dict]:
    """Each method on every ``step``-th recording of some tasks."""
    for name in names:
        forms = conditions(bench, getattr(tasks, name)(bench), name == "orders")
        forms = {key: own.every(step) for key, own in forms.items()}
        for method, recognize in methods.items():
            figures = {condition: task.right(recognize(task)) for condition, task in forms.items()}
            yield {"task": name, "recordings": len(forms["clean"].truths), "recogniser": method} | figures


def english(bench: Bench) -> Iterator[dict]:
    methods = {"english": partial(ours, union_torch.load("english")), "PocketSphinx": partial(sphinx, bench)}
    yield from _compare(bench, methods, ["commands", "digits", "an4", "sentences", "orders"])


def english_ctc(bench: Bench) -> Iterator[dict]:
    """wav2vec2 is slow, so it gets a tenth of the commands and a third of the orders."""
    methods = {name: partial(ours, union_torch.load(name)) for name in ("english", f"hf:{WAV2VEC2}")}
    yield from _compare(bench, methods, ["commands"], 10)
    yield from _compare(bench, methods, ["orders"], 3)


def small_model(bench: Bench, name: str) -> union_torch.Recognizer:
    """Trained on a fifth of the recordings that ``english`` had."""
    if not (path := bench.path("english", name)).exists():
        recipe("english").write_manifests(bench.data, path.parent, [])
        rows, dev = (read_manifest(path.parent / f"{split}.csv") for split in ("train", "dev"))
        config = union_torch.Config.load(*SMALL_MODELS[name])
        train(config, rows[::5], dev[::60], cache=path.parent / "cache").save(path)
    return union_torch.load(path)


def english_union(bench: Bench) -> Iterator[dict]:
    """What the union adds: small models that were trained with and without it, and ``english`` with it turned off."""
    trusting, gaussians = union_torch.load("english"), small_model(bench, "gaussians")
    trusting.acoustic_model.trust.bias.data += 30
    methods = {
        "small network, union": partial(ours, small_model(bench, "union")),
        "small network, product": partial(ours, small_model(bench, "product")),
        "Gaussians, union and PMC": partial(ours, gaussians),
        "Gaussians, product and PMC": partial(ours, gaussians, scoring="product", compensation="pmc"),
        "english": partial(ours, union_torch.load("english")),
        "english, trusting every band": partial(ours, trusting),
    }
    yield from _compare(bench, methods, ["commands"], 2)


_PEAK = """
import sys, union_torch
union_torch.load("english").recognize_batch(sys.argv[2:], grammar=sys.argv[1])
"""


def english_speed(bench: Bench) -> Iterator[dict]:
    """On the test sentences, under loops of two sizes. Memory is the peak of a new process that recognises them."""
    system = union_torch.load("english")
    for size in (100, 1000):
        task = tasks.sentences(bench, size=size)
        start = time.perf_counter()
        graph = CompiledGrammar(Grammar.load(task.grammar), system.lexicon).graph
        compile_seconds, few, decoder = (
            time.perf_counter() - start,
            replace(task, sounds=task.sounds[:4]),
            _decoder(task),
        )
        jobs = {
            "english": lambda task=task: ours(system, task),
            "one_at_a_time": lambda task=task: [
                system.recognize(one, RATE, grammar=task.grammar) for one in task.sounds
            ],
            "pocketsphinx": lambda decoder=decoder, few=few: _decode(decoder, few),
        }
        ours(system, few)
        speeds = {
            name: round(sum(map(len, (few if name == "pocketsphinx" else task).sounds)) / RATE / seconds, 1)
            for name, seconds in race(jobs, torch.device("cpu")).items()
        }
        files = map(str, sorted((bench.data / "an4/wav/an4test_clstk").rglob("*.wav")))
        peak = run("-c", _PEAK, task.grammar, *files)[1]
        sizes = {"words": size, "states": graph.num_states, "arcs": len(graph.sources)}
        yield sizes | {"compile_seconds": round(compile_seconds, 2)} | speeds | {"peak_mb": peak}


if __name__ == "__main__":
    main(__doc__, english, english_speed, english_ctc, english_union)
