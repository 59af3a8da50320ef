"""A frozen network on four motion sensors, one or two of which fail, behind StreamRepair and its rivals."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import torch
from corpora import Bench, main
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch import nn

SAMPLES, HOP, SIZES, ACTIVITIES = 50, 10, [12] * 4, 5
# Each test holds every fourth subject. The other two such sets were used to choose StreamRepair's constants.
TESTS, SEEDS = (0, 3), 3
# From windows (rows, sensors, axes, samples) to four statistics of each axis.
FEATURES = {
    "logs": lambda x: [
        x.mean(-1),
        (x.std(-1) + 1e-3).log(),
        (x.diff().abs().mean(-1) + 1e-3).log(),
        x[..., SAMPLES // 2 :].mean(-1) - x[..., : SAMPLES // 2].mean(-1),
    ],
    "plain": lambda x: [x.mean(-1), x.std(-1), x.amin(-1), x.amax(-1)],
}
FAULTS = {
    "dead": torch.zeros_like,
    "noisy": lambda x: x + 2 * x.std((0, 2, 3), keepdim=True) * torch.randn_like(x),
    "amplified": lambda x: 5 * x,
    "stale": lambda x: torch.stack([own.roll(int(torch.randint(100, len(x) - 100, ())), 0) for own in x.unbind(1)], 1),
}


def windows(bench: Bench) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each second of readings, with its label, subject and run."""
    data = np.load(bench.data / "activity" / "activity.npz")
    labels, subjects, runs = (
        torch.tensor(np.unique(data[name], return_inverse=True)[1]) for name in ("label", "subject", "run")
    )
    runs, starts = runs + 1000 * subjects, torch.arange(0, len(labels) - SAMPLES, HOP)
    starts = starts[runs[starts] == runs[starts + SAMPLES - 1]]
    readings = torch.tensor(data["readings"]).float().unfold(0, SAMPLES, 1)[starts]
    return readings, labels[starts + SAMPLES // 2], subjects[starts], runs[starts]


def perceptron(size: int, width: int) -> torch.nn.Module:
    layers = torch.nn.Linear(size, width), torch.nn.ReLU(), torch.nn.Linear(width, width), torch.nn.ReLU()
    return torch.nn.Sequential(*layers, torch.nn.Linear(width, ACTIVITIES))


def trained(rows: Tensor, labels: Tensor, spoil: Callable = lambda x, _: x, *, apart: bool = False) -> Callable:
    """A small network, or one for each sensor. ``spoil`` takes a batch of standardised rows and their numbers."""
    deviation, mean = torch.std_mean(rows, 0)
    network, loss, union = perceptron(sum(SIZES), 128), torch.nn.CrossEntropyLoss(), torch.nn.Identity()
    if apart:
        network, loss = nn.MultiStreamHead([perceptron(size, 64) for size in SIZES], SIZES), nn.UnionLoss()
        union = loss.union
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=2000)
    for batch in torch.randint(len(rows), (2000, 128)):
        optimizer.zero_grad()
        loss(network(spoil((rows[batch] - mean) / deviation, batch)), labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return lambda values: union(network((values - mean) / deviation)).detach()


def sensors(chosen: Tensor) -> Tensor:
    return chosen.repeat_interleave(SIZES[0], -1)


def rivals(describe: Callable, readings: Tensor, labels: Tensor, seed: int) -> dict[str, Callable]:
    """Each takes the rows, which sensors work, and the number of rows in each run."""
    rows = describe(readings)
    (low, high), (deviation, mean) = rows.quantile(torch.tensor([0.001, 0.999]), 0), torch.std_mean(rows, 0)
    faulty = torch.stack([(describe(spoil(readings)) - mean) / deviation for spoil in FAULTS.values()])

    def in_range(values: Tensor) -> Tensor:
        return torch.where(sensors(((values < low) | (values > high)).unflatten(1, (4, -1)).any(-1)), mean, values)

    def some(values: Tensor) -> Tensor:
        return sensors(torch.rand(len(values), 4) < 0.25)

    frozen, in_noise = trained(rows, labels), trained(rows, labels, lambda x, _: x + 0.5 * torch.randn_like(x))
    dropped = trained(rows, labels, lambda x, _: x.masked_fill(some(x), 0))
    warned = trained(rows, labels, lambda x, at: torch.where(some(x), faulty[torch.randint(4, at.shape), at], x))
    heads = trained(rows, labels, lambda x, _: nn.RandomFaults()(x), apart=True)
    repair, lasting = nn.StreamRepair(SIZES).fit(rows, seed=seed), nn.StreamRepair(SIZES, window=75)
    lasting.load_state_dict(repair.state_dict())

    def by_run(values: Tensor, lengths: Tensor) -> Tensor:
        repaired = lasting(pad_sequence(values.split(lengths.tolist()), True), lengths=lengths)
        return repaired[torch.arange(repaired.shape[1]) < lengths[:, None]]

    return {
        "The frozen network": lambda x, *_: frozen(x),
        "Behind a check of each input's range": lambda x, *_: frozen(in_range(x)),
        "Trained again in noise": lambda x, *_: in_noise(x),
        "Trained again with sensors dropped, behind that check": lambda x, *_: dropped(in_range(x)),
        "Trained again on these very faults": lambda x, *_: warned(x),
        "Frozen, behind `StreamRepair`": lambda x, *_: frozen(repair(x)),
        "The same with `window=75`": lambda x, _, lengths: frozen(by_run(x, lengths)),
        "The same, told which failed": lambda x, working, _: frozen(repair(x, working)),
        "A head for each sensor, trained in the recommended way": lambda x, *_: heads(x),
        "That behind `StreamRepair`": lambda x, *_: heads(repair(x)),
    }


def _table(bench: Bench, features: str) -> Iterator[dict]:
    def describe(values: Tensor) -> Tensor:
        return torch.cat(FEATURES[features](values), -1).flatten(1)

    readings, labels, subjects, runs = windows(bench)
    found = defaultdict(lambda: defaultdict(list))
    for test, seed in ((subjects % 4 == test, seed) for test in TESTS for seed in range(SEEDS)):
        torch.manual_seed(seed)
        methods, clean = rivals(describe, readings[~test], labels[~test], seed), describe(readings[test])
        lengths = runs[test].unique_consecutive(return_counts=True)[1]
        cases = {"clean": (clean, torch.ones(4, dtype=torch.bool))}
        for count, (fault, spoil) in ((count, item) for count in (1, 2) for item in FAULTS.items()):
            working = (torch.rand(len(lengths), 4).argsort(1) >= count).repeat_interleave(lengths, 0)
            cases[f"{count} {fault}"] = torch.where(sensors(working), clean, describe(spoil(readings[test]))), working
        late = clean.roll(len(clean) // 3, 0)
        frozen = late[(lengths.cumsum(0) - lengths).repeat_interleave(lengths)]
        for case, values in {"2 stale alike": late, "2 frozen": frozen}.items():
            cases[case] = torch.where(sensors(working), clean, values), working
        for name, method in methods.items():
            for case, inputs in cases.items():
                found[name][case].append(
                    100 * float((method(*inputs, lengths).argmax(1) == labels[test]).float().mean())
                )
    for name, cases in found.items():
        pairs = [(case, np.mean(trials)) for case, trials in cases.items()]
        means = dict([*pairs[:9], ("mean of 8", np.mean([mean for _, mean in pairs[1:9]])), *pairs[9:]])
        yield {"right, %": name} | {case: f"{mean:.1f}" for case, mean in means.items()}


def activity(bench: Bench) -> Iterator[dict]:
    return _table(bench, "logs")


def activity_plain(bench: Bench) -> Iterator[dict]:
    return _table(bench, "plain")


if __name__ == "__main__":
    main(__doc__, activity, activity_plain)
