"""Ways to train a small network on eleven clean words, and how each then does in noise."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from corpora import Bench, main
from torch import Tensor

from union_torch import nn
from union_torch.data import Noise, read_audio

RATE, CHANNELS, WORDS, EPOCHS, BATCH, SEEDS = 8000, 32, 11, 10, 64, 3
NOISES = {"rings and sirens, 0 dB": ("recorded", 0), "one band, 0 dB": ("band", 0), "wide-band, 10 dB": ("wide", 10)}


class Encoder(torch.nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        layers = []
        for size, stride, dilation in ((5, 2, 1), (3, 1, 1), (3, 2, 1), (3, 1, 2), (3, 1, 4)):
            inputs = width if layers else channels
            layers.append(torch.nn.Conv1d(inputs, width, size, stride, dilation * (size // 2), dilation, bias=False))
            layers += [torch.nn.BatchNorm1d(width), torch.nn.ReLU()]
        self.body, self.output = torch.nn.Sequential(*layers), torch.nn.Linear(width, WORDS)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(self.body(features.mT).amax(-1))


def clips(bench: Bench, tenths: range) -> tuple[np.ndarray, Tensor]:
    """The speakers are dealt into ten parts: two for testing, one for choosing settings, and the rest for training."""
    paths = sorted((bench.data / "speech-commands").glob("*/*_nohash_*"))
    words = sorted({path.parent.name for path in paths})
    paths = [path for path in paths if zlib.crc32(path.name.split("_")[0].encode()) % 10 in tenths]
    audio = (read_audio(path, RATE)[0][:RATE] for path in paths)
    labels = torch.tensor([words.index(path.parent.name) for path in paths])
    return np.stack([np.pad(clip, (0, RATE - len(clip))) for clip in audio]), labels


def front_end(audio: np.ndarray) -> Callable[[np.ndarray], Tensor]:
    """Log mel channels at the level of the training clips, standardised."""
    log_mel = nn.LogMel(channels=CHANNELS, bands=1, deltas=0)

    def spectra(clips: np.ndarray) -> Tensor:
        return torch.cat([log_mel(part)[0] for part in torch.from_numpy(clips).split(256)])

    peaks = torch.cat([log_mel.peak_levels(*log_mel.log_mel(part)) for part in torch.from_numpy(audio).split(256)])
    log_mel.reference_levels.copy_((peaks - peaks.mean(-1, keepdim=True)).mean((0, 1)))
    deviation, mean = torch.std_mean(spectra(audio), (0, 1))
    return lambda clips: (spectra(clips) - mean) / deviation


def stretches(count: int, size: int, widest: int) -> Tensor:
    widths = torch.randint(widest + 1, (count, 1))
    starts = (torch.rand(count, 1) * (size + 1 - widths)).long()
    return (torch.arange(size) >= starts) & (torch.arange(size) < starts + widths)


def frequency_masking(features: Tensor) -> Tensor:
    return features.masked_fill((stretches(BATCH, CHANNELS, 8) | stretches(BATCH, CHANNELS, 8))[:, None], 0)


def trained(
    features: Tensor, labels: Tensor, count: int, loss: Callable, augment: Callable = torch.clone
) -> nn.MultiStreamHead:
    size = CHANNELS // count
    head = nn.MultiStreamHead([Encoder(size, 96 if count == 1 else 64) for _ in range(count)], [size] * count)
    steps, optimizer = len(features) // BATCH, torch.optim.AdamW(head.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, total_steps=EPOCHS * steps)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(features)).split(BATCH)[:steps]:
            optimizer.zero_grad()
            loss(head(augment(features[batch])), labels[batch]).backward()
            optimizer.step()
            schedule.step()
    return head.eval().requires_grad_(False)


def methods(features: Tensor, labels: Tensor) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    """Each takes the features, and the same after repair."""
    own, both, union, total = nn.UnionLoss(weight=0), nn.UnionLoss(), nn.MarginalUnion(), nn.Product()
    louder, train = nn.RandomFaults(louder=True), partial(trained, features, labels)

    def through(scores: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(union(scores), targets)

    whole, masked, whole_in_faults = (train(1, own, augment) for augment in (torch.clone, frequency_masking, louder))
    apart, united, best, general = (
        train(4, own),
        train(4, through),
        train(4, both, louder),
        train(4, both, nn.RandomFaults()),
    )
    monitored = nn.MultiStreamHead(apart.encoders, apart.streams, monitor=True).eval()
    monitored.monitor.fit(features)
    return {
        "One network": lambda x, _: total(whole(x)),
        "The same behind `StreamRepair`": lambda _, x: total(whole(x)),
        "One network, frequency masking": lambda x, _: total(masked(x)),
        "One network, `RandomFaults(louder=True)`": lambda x, _: total(whole_in_faults(x)),
        "Four bands, trained only through `MarginalUnion`": lambda x, _: union(united(x)),
        "Four bands, a loss for each, summed": lambda x, _: total(apart(x)),
        "The same behind `StreamRepair` too": lambda _, x: total(apart(x)),
        "The same bands under `MarginalUnion`": lambda x, _: union(apart(x)),
        "That with `monitor=True`": lambda x, _: union(monitored(x)),
        "**The recommended way**": lambda x, _: union(best(x)),
        "The same bands, summed": lambda x, _: total(best(x)),
        "The recommended way without `louder`": lambda x, _: union(general(x)),
    }


def bands(bench: Bench) -> Iterator[dict]:
    (audio, labels), (unheard, truths) = clips(bench, range(3, 10)), clips(bench, range(2))
    describe, found = front_end(audio), defaultdict(lambda: defaultdict(list))
    features = describe(audio)
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        rng, cases = np.random.default_rng(seed), {"clean": describe(unheard)}
        for name, (spec, snr_db) in NOISES.items():
            noise = Noise.parse(bench.noise(spec), RATE)
            cases[name] = describe(np.stack([x + noise.draw(x, snr_db, turn, rng) for turn, x in enumerate(unheard)]))
        repair, ways = nn.StreamRepair([4] * 8).fit(features, seed=seed), methods(features, labels)
        for case, values in cases.items():
            repaired = repair(values)
            for name, method in ways.items():
                found[name][case].append(100 * float((method(values, repaired).argmax(1) == truths).float().mean()))
    for name, cases in found.items():
        yield {"words right, %": name} | {case: f"{np.mean(trials):.1f}" for case, trials in cases.items()}


if __name__ == "__main__":
    main(__doc__, bands)
