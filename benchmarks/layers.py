"""Training through each union layer, UnionMean beside other averages, and forced alignment beside torchaudio.

The voiceprints need Resemblyzer; see CONTRIBUTING.md.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
import torchaudio
from common import peak_bytes
from corpora import Bench, main
from pretrained import RATE, sentences
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

import union_torch.functional as F
from union_torch import Graph, nn
from union_torch.data import Noise, read_channels
from union_torch.decoding import Lexicon, transcript, word_loop
from union_torch.doctor.clock import race

SEEDS = 3
LAYERS = {
    "Product": nn.Product,
    "ConditionalUnion(1)": partial(nn.ConditionalUnion, 1),
    "PosteriorUnion(2)": partial(nn.PosteriorUnion, 2),
    "MultiBand": partial(nn.MultiBand, [0.5] * 4),
    "FullCombination": nn.FullCombination,
    "MarginalUnion": nn.MarginalUnion,
    "LearnedUnion": partial(nn.LearnedUnion, 4),
    "AdaptiveUnion": nn.AdaptiveUnion,
    "MonitoredUnion": nn.MonitoredUnion,
}


def _digits_right(make: Callable, prepare: Callable, seed: int) -> float:
    """A small network for each quadrant of scikit-learn's digits, trained only through the layer."""
    torch.manual_seed(seed)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    quadrants = (images.float() / 16).view(-1, 2, 4, 2, 4).permute(1, 3, 0, 2, 4).flatten(3).flatten(0, 1)
    test, known = torch.randperm(len(labels)).tensor_split([len(labels) // 3])
    encoders = [
        torch.nn.Sequential(torch.nn.Linear(16, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10)) for _ in range(4)
    ]
    layer = make()
    optimizer = torch.optim.AdamW(torch.nn.ModuleList([*encoders, layer]).parameters(), 0.01, weight_decay=0.1)

    def scores(rows: Tensor) -> Tensor:
        return layer([prepare(encoder(part[rows])) for encoder, part in zip(encoders, quadrants, strict=True)])

    for _ in range(300):
        optimizer.zero_grad()
        cross_entropy(scores(known), labels[known]).backward()
        optimizer.step()
    return 100 * float((scores(test).argmax(1) == labels[test]).float().mean())


def raw_logits(_: Bench) -> Iterator[dict]:
    ways = {"raw logits": torch.clone, "normalised": partial(torch.log_softmax, dim=-1)}
    for name, make in LAYERS.items():
        right = {
            way: np.mean([_digits_right(make, prepare, seed) for seed in range(SEEDS)]) for way, prepare in ways.items()
        }
        yield {"right, %": f"`{name}`"} | {way: f"{percent:.1f}" for way, percent in right.items()}


def geometric_median(streams: Tensor) -> Tensor:
    """By Weiszfeld's iteration."""
    centre = streams.mean(-1, keepdim=True)
    for _ in range(100):
        weights = (streams - centre).norm(dim=-2, keepdim=True).clamp_min(1e-6).reciprocal()
        centre = (streams * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return centre[..., 0]


AVERAGES = {
    "Mean": lambda streams: streams.mean(-1),
    "Median": lambda streams: streams.median(-1).values,
    "Geometric median": geometric_median,
    "`UnionMean`": nn.UnionMean(),
}


def _errors(averages: dict[str, Callable], streams: Tensor, truth: Tensor, good: int) -> dict[str, float]:
    """Each average's root mean square error, over that of the mean of the good streams, which come first."""
    best = (streams[..., :good].mean(-1) - truth).norm()
    return {name: float((average(streams) - truth).norm() / best) for name, average in averages.items()}


def vectors(_: Bench) -> Iterator[dict]:
    faults = {
        "none bad": None,
        "two with 3 times the noise": lambda truth, noise: truth + 3 * noise,
        "with 10 times": lambda truth, noise: truth + 10 * noise,
        "two at zero": lambda truth, noise: 0 * noise,
        "two on another truth": lambda truth, noise: truth.roll(1, 0) + noise,
    }
    averages = AVERAGES | {"The same, told the variance": partial(nn.UnionMean(), variance=[1.0] * 5)}
    for size in (1, 3, 16):
        found = defaultdict(lambda: defaultdict(list))
        for seed, (fault, spoil) in ((seed, item) for seed in range(SEEDS) for item in faults.items()):
            torch.manual_seed(seed)
            truth, noise = 10 * torch.randn(20_000 // size + 500, size, 1), torch.randn(20_000 // size + 500, size, 5)
            streams = truth + noise
            if spoil:
                streams[..., 3:] = spoil(truth, noise[..., 3:])
            for name, ratio in _errors(averages, streams, truth[..., 0], 3 if spoil else 5).items():
                found[name][fault].append(ratio)
        for name, cases in found.items():
            yield {"size": size, "average": name} | {fault: f"{np.mean(own):.2f}" for fault, own in cases.items()}


def voiceprints(bench: Bench) -> Iterator[dict]:
    """Five microphones of a measured office, each with its own noise 20 dB down. Forty speakers enrol once."""
    from resemblyzer import VoiceEncoder

    encoder, noise = VoiceEncoder("cpu", verbose=False), Noise.parse(bench.noise("wide"), RATE)

    def embed(waveforms: Tensor) -> Tensor:
        return torch.from_numpy(np.stack([encoder.embed_utterance((0.03 * x / x.std()).numpy()) for x in waveforms]))

    audio = [
        np.resize(speech, 3 * RATE)
        for speech in sentences(bench.data / "librispeech" / "test-clean", 40 * (SEEDS + 1))[0]
    ]
    rooms = [
        torch.from_numpy(read_channels(path)[0][[0, 1, 4, 6, 7]])
        for path in sorted((bench.data / "rooms" / "milan").glob("*.flac"))
    ]
    streams, truths = defaultdict(list), []
    for turn, speech in enumerate(audio):
        rng = np.random.default_rng(turn)
        heard, other = (
            F.reverberate(torch.from_numpy(own)[None], rooms[(turn + step) % len(rooms)][rng.permutation(5)])
            for step, own in enumerate((speech, audio[turn - 1]))
        )
        din = torch.from_numpy(np.stack([noise.draw(heard[0].numpy(), 0, turn + n, rng) for n in range(5)]))
        good = embed(heard + din / 10)
        faults = {
            "two in noise, -5 dB": heard + 10**0.25 * din,
            "two dead": torch.randn_like(din),
            "two on another talker": other + din / 10,
        }
        truths.append(embed(heard).mean(0))
        streams["none bad"].append(good.T)
        for fault, waveforms in faults.items():
            streams[fault].append(torch.cat([good[:3], embed(waveforms[3:])]).T)
    cases = {fault: torch.stack(own) for fault, own in streams.items()}
    enrolled, truth = normalize(cases["none bad"][:40].mean(-1)), torch.stack(truths)[40:]
    rows = defaultdict(dict)
    for fault, own in cases.items():
        good = 5 if fault == "none bad" else 3
        averages = AVERAGES | {"Mean of the good ones": lambda x, good=good: x[..., :good].mean(-1)}
        errors = _errors(averages, own[40:], truth, good)
        for name, average in averages.items():
            right = (average(own[40:]) @ enrolled.T).argmax(1) == torch.arange(40).repeat(SEEDS)
            rows[name][fault] = f"{errors[name]:.2f}, {100 * right.float().mean():.0f}%"
    return ({"error, and speakers named": name} | row for name, row in rows.items())


def _one_by_one(log_probs: Tensor, targets: Tensor) -> Tensor:
    pairs = zip(log_probs.split(1), targets.split(1), strict=True)
    return torch.cat([torchaudio.functional.forced_align(*pair)[0] for pair in pairs])


def alignment(_: Bench) -> Iterator[dict]:
    for batch, frames, classes, tokens in (
        (8, 200, 32, 40),
        (32, 500, 32, 150),
        (16, 1500, 32, 400),
        (16, 400, 1000, 60),
    ):
        same = []
        for seed in range(SEEDS):
            torch.manual_seed(seed)
            log_probs = (2 * torch.randn(batch, frames, classes)).log_softmax(-1)
            targets = torch.randint(1, classes, (batch, tokens))
            labels = F.forced_align(log_probs, targets).labels
            same.append([(_one_by_one(own, targets) == labels).all(1) for own in (log_probs, log_probs.double())])
        single, double = (int(torch.cat(part).sum()) for part in zip(*same, strict=True))
        times = race(
            {"peer": partial(_one_by_one, log_probs, targets), "ours": partial(F.forced_align, log_probs, targets)},
            torch.device("cpu"),
        )
        yield {
            "batch, frames, classes, tokens": f"{batch}, {frames}, {classes}, {tokens}",
            "the same paths": f"{single} of {SEEDS * batch}",
            "as it finds in float64": double,
            "milliseconds": round(1000 * times["ours"], 1),
            "times as fast as torchaudio": round(times["peer"] / times["ours"], 1),
        }


def _both_ways(function: Callable[[Tensor], Tensor], inputs: Tensor) -> Callable[[], object]:
    leaf = inputs.detach().requires_grad_()
    return lambda: torch.autograd.grad(function(leaf).sum(), leaf)


def monitored_speed(_: Bench) -> Iterator[dict]:
    """On (2, 500, 1000, 4), beside the mean of the log-softmaxes."""
    logits, windows = 3 * torch.randn(2, 500, 1000, 4), (11, 101, 1001)
    layers = {f"`MonitoredUnion({window})`": nn.MonitoredUnion(window) for window in windows}
    layers["The mean of the log-softmaxes"] = lambda scores: scores.log_softmax(-2).mean(-1)
    forwards = race({name: torch.no_grad()(partial(layer, logits)) for name, layer in layers.items()}, logits.device, 7)
    both = race({name: _both_ways(layer, logits) for name, layer in layers.items()}, logits.device, 7)
    for name in layers:
        yield {
            "layer": name,
            "forwards, ms": round(1000 * forwards[name]),
            "with backward, ms": round(1000 * both[name]),
        }


def _mmi(words: int) -> Callable[[], object]:
    lexicon = Lexicon([str(word) for word in range(words)], 5, 2)
    said = Graph.stack([transcript(lexicon, ["1", "20", "3", "40"])] * 4)
    loss = partial(nn.MMILoss(word_loop(lexicon)), graphs=said)
    return _both_ways(loss, torch.randn(4, 200, lexicon.num_columns))


def large_loops(_: Bench) -> Iterator[dict]:
    """``MMILoss`` forwards and backwards on four sequences of 200 frames, for loops of words of five states."""
    jobs, cpu = {words: _mmi(words) for words in (100, 1000)}, torch.device("cpu")
    for words, spent in race(jobs, cpu, 7).items():
        yield {
            "words": words,
            "milliseconds": round(1000 * spent, 1),
            "peak MB": round(peak_bytes(jobs[words], cpu) / 1e6, 1),
        }


if __name__ == "__main__":
    main(__doc__, raw_logits, vectors, voiceprints, alignment, monitored_speed, large_loops)
