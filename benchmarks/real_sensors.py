"""StreamRepair beside its rivals on real sensors and raw signals, with one setting for all."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import repair_rivals as rivals
import torch
from corpora import Bench, main
from repair import FEATURES, windows
from sklearn.datasets import load_digits
from torch import Tensor

from union_torch import evaluation, nn

# The mast is fitted until its first vane freezes. Development used the rows from there to the next mark.
FITTED_UNTIL, TESTED_FROM, DEAD_FROM = 47_797, 66_000, 84_046


class Case(NamedTuple):
    """Clean data to fit and to test, the size of each stream, and any frozen network with the test's targets."""

    train: Tensor
    test: Tensor
    size: int = 1
    network: Callable[[Tensor], Tensor] = lambda x: x
    targets: Tensor | None = None


def taught(network: torch.nn.Module, inputs: Tensor, targets: Tensor, spoil: Callable = lambda x: x) -> Callable:
    """A frozen network for standardised inputs, which have their features on axis 1."""
    deviation, mean = torch.std_mean(inputs, [0, *range(2, inputs.dim())], keepdim=True)
    deviation = torch.where(deviation > 0, deviation, 1)
    loss = torch.nn.MSELoss() if targets.is_floating_point() else torch.nn.CrossEntropyLoss()
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=2000)
    for batch in torch.randint(len(inputs), (2000, 64)):
        optimizer.zero_grad()
        loss(network((spoil(inputs[batch]) - mean) / deviation), targets[batch]).backward()
        optimizer.step()
        schedule.step()
    return lambda x: network((x - mean) / deviation).detach()


def with_network(rows: Tensor, targets: Tensor, tested: Tensor, size: int, outputs: int) -> Case:
    layers = torch.nn.Linear(rows.shape[1], 128), torch.nn.ReLU(), torch.nn.Linear(128, 128), torch.nn.ReLU()
    network = taught(torch.nn.Sequential(*layers, torch.nn.Linear(128, outputs)), rows[~tested], targets[~tested])
    every = 1 + int(tested.sum()) // 4000
    return Case(rows[~tested], rows[tested][::every], size, network, targets[tested][::every])


def anemometers(bench: Bench) -> tuple[Tensor, Tensor]:
    data = np.load(bench.data / "sensors" / "wind-mast.npz")
    return torch.tensor(data["readings"][:, :6]), ~torch.tensor(data["flagged"][:, :6]).any(1)


def mast(bench: Bench) -> Case:
    speeds, sound = anemometers(bench)
    return Case(speeds[:FITTED_UNTIL][sound[:FITTED_UNTIL]], speeds[TESTED_FROM:][sound[TESTED_FROM:]][::4])


def turbine(bench: Bench, *, later: bool = False) -> Case:
    """The test is every fourth week, or the last two years. The targets are in % of their deviations."""
    data = np.load(bench.data / "sensors" / "gas-turbine.npz")
    readings, emissions = torch.tensor(data["readings"]), torch.tensor(data["emissions"])
    tested = torch.tensor(data["year"] >= 2014) if later else torch.arange(len(readings)) // 168 % 4 == 3
    case = with_network(readings, (emissions - emissions.mean(0)) / emissions.std(0), tested, 1, 2)
    return case._replace(network=lambda x: 100 * case.network(x), targets=100 * case.targets)


def activity(bench: Bench) -> Case:
    readings, labels, subjects, _ = windows(bench)
    return with_network(torch.cat(FEATURES["logs"](readings), -1).flatten(1), labels, subjects % 4 == 0, 12, 5)


def digits(_: Bench) -> Case:
    """Each row of an image's pixels is a stream."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    return with_network(images.float(), labels, torch.arange(len(labels)) % 3 == 2, 8, 10)


def ecg(bench: Bench) -> Case:
    """Windows of a second. Development used the seconds from 19 to 28."""
    leads = torch.tensor(np.load(bench.data / "sensors" / "ecg.npz")["readings"]) / 2000
    seconds = leads.unfold(1, 1000, 1000).transpose(0, 1)
    return Case(seconds[:19], seconds[28:].repeat(2, 1, 1))


def raw_faults(clean: Tensor, period: float) -> dict[str, Callable]:
    deviation = clean.std((0, 2))[:, None]

    def hum(x: Tensor) -> Tensor:
        return x + deviation * (2 * math.pi * (torch.arange(x.shape[2]) / period + torch.rand_like(x[..., :1]))).sin()

    return {
        "dead": torch.zeros_like,
        "noisy": lambda x: x + 2 * deviation * torch.randn_like(x),
        "amplified": lambda x: 4 * x,
        "flipped": torch.neg,
        "humming": hum,
    }


def as_rows(x: Tensor) -> Tensor:
    return x.movedim(1, -1).flatten(0, -2)


def by_sample(repair: Callable) -> Callable:
    """Let what repairs rows take raw signals too."""
    return lambda *x: repair(*map(as_rows, x)).unflatten(0, x[0].movedim(1, -1).shape[:-1]).movedim(-1, 1)


def repairs(case: Case, faults: dict[str, Callable]) -> dict[str, Callable]:
    """Each takes the whole test set, so that those that are told can see which streams differ from the clean ones."""
    rows = as_rows(case.train)
    ours = nn.StreamRepair([case.size] * (rows.shape[1] // case.size), dim=1).fit(case.train)
    regression = by_sample(rivals.told_regression(rows))

    def working(x: Tensor) -> Tensor:
        return (x == case.test).unflatten(1, (-1, case.size)).flatten(2).all(-1)

    def failed(x: Tensor) -> Tensor:
        return ~working(x).repeat_interleave(case.size, 1).view(*x.shape[:2], *[1] * (x.dim() - 2)).expand_as(x)

    spoilt = torch.stack([as_rows(fault(case.train)) for fault in faults.values()])
    return {
        "Untreated": lambda x: x,
        "A range check": by_sample(rivals.range_check(rows, case.size)),
        "PCA with a gate": by_sample(rivals.gated_pca(rows, case.size)),
        "robpy's DDC": by_sample(rivals.deviating_cells(rows)),
        "An autoencoder, trained on these faults": by_sample(rivals.autoencoder(rows, case.size, spoilt)),
        "**`StreamRepair`**": ours,
        "The same, told which failed": lambda x: ours(x, working(x)),
        "A linear regression, told": lambda x: regression(x, failed(x)),
    }


def repair_sets(bench: Bench) -> Iterator[dict]:
    sets = {
        "mast": mast,
        "ECG": ecg,
        "turbine": turbine,
        "turbine, later": lambda bench: turbine(bench, later=True),
        "activity": activity,
        "digits": digits,
    }
    table: dict[str, dict] = {}
    for name, make in sets.items():
        torch.manual_seed(0)
        case = make(bench)
        raw = case.train.dim() == 3
        faults = raw_faults(case.train, 20) if raw else rivals.faults_of(case.train)
        models = {
            method: lambda x, repair=repair, case=case: case.network(repair(x))
            for method, repair in repairs(case, faults).items()
        }
        streams = [case.size] * (case.test.shape[1] // case.size)
        settings = {"faults": faults, "counts": (2, 4) if raw else None, "batch_size": len(case.test)}
        report = evaluation.under_faults(models, case.test, case.targets, streams=streams, dim=1, **settings)
        print(name, report, sep="\n", flush=True)
        for method, scores in report.scores.items():
            table.setdefault(method, {})[name] = f"{scores['mean']:.1f} ({scores['clean']:.1f})"
    for method, cells in table.items():
        yield {"with faults (clean)": method} | cells


def repair_mast(bench: Bench) -> Iterator[dict]:
    """The anemometer that really died, and each in turn at 80% gain."""
    torch.manual_seed(0)
    case = mast(bench)
    speeds, _ = anemometers(bench)
    late = speeds[DEAD_FROM:]
    for method, repair in list(repairs(case, rivals.faults_of(case.train)).items())[:6]:
        found = []
        for column in range(6):
            windy = case.test[case.test[:, column] > 4]
            low = windy * torch.where(torch.arange(6) == column, 0.8, 1)
            found.append(float(((repair(low) - windy).abs() < (low - windy).abs() / 2)[:, column].float().mean()))
        yield {
            "method": method,
            "the dead one from its twin, m/s": f"{(repair(late)[:, 1] - late[:, 0]).abs().mean():.2f}",
            "80% gain: rows put right, %": f"{100 * np.mean(found):.1f}",
            "for the worst of the six": f"{100 * min(found):.1f}",
        }


def repair_raw(bench: Bench) -> Iterator[dict]:
    """A convolutional network on raw windows of four motion sensors."""
    readings, labels, subjects, _ = windows(bench)
    signals, streams = readings.flatten(1, 2), [3] * 4
    reports = []
    for tested in (subjects % 4 == 0, subjects % 4 == 3):
        torch.manual_seed(0)
        train, truth = signals[~tested], labels[~tested]
        faults = raw_faults(train, 5)

        def very_faults(x: Tensor, faults: dict = faults) -> Tensor:
            spoilt = torch.stack([fault(x) for fault in faults.values()])
            chosen = spoilt[torch.randint(len(faults), (len(x),)), torch.arange(len(x))]
            return torch.where((torch.rand(len(x), 4, 1) < 0.25).repeat_interleave(3, 1), chosen, x)

        made_up = nn.RandomFaults(0.75, streams=streams, dim=1)
        plain, warned, hardy = (taught(cnn(), train, truth, spoil) for spoil in (torch.clone, very_faults, made_up))
        repair = nn.StreamRepair(streams, dim=1).fit(train)
        models = {
            "The frozen network": plain,
            "Frozen, behind `StreamRepair`": lambda x, plain=plain, repair=repair: plain(repair(x)),
            "Trained with `RandomFaults`": hardy,
            "That behind `StreamRepair`": lambda x, hardy=hardy, repair=repair: hardy(repair(x)),
            "Trained on these very faults": warned,
        }
        test = signals[tested][::2], labels[tested][::2]
        reports.append(evaluation.under_faults(models, *test, streams=streams, dim=1, faults=faults).scores)
    for method in reports[0]:
        columns = {"clean": ["clean"]} | {kind: [f"1 {kind}", f"2 {kind}"] for kind in faults} | {"mean": ["mean"]}
        means = {name: np.mean([r[method][case] for r in reports for case in cases]) for name, cases in columns.items()}
        yield {"right, %": method} | {name: f"{mean:.1f}" for name, mean in means.items()}


def cnn() -> torch.nn.Module:
    layers = [torch.nn.Conv1d(12, 32, 5), torch.nn.Conv1d(32, 32, 5, 2), torch.nn.Conv1d(32, 32, 5, 2)]
    hidden = [module for layer in layers for module in (layer, torch.nn.ReLU())]
    return torch.nn.Sequential(*hidden, torch.nn.AdaptiveAvgPool1d(1), torch.nn.Flatten(), torch.nn.Linear(32, 5))


def seconds(job: Callable[[], object], rounds: int = 5) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def repair_speed(_: Bench) -> Iterator[dict]:
    """On one core. Streams follow twelve hidden causes in four regimes, and a tenth of them are noisy."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for count, raw in ((8, False), (30, False), (300, False), (32, True)):
        causes = torch.randn(20_480, 12)
        causes = (causes.cumsum(0) - causes.cumsum(0).roll(8, 0))[8:].repeat(2, 1)[:20_480] / 3 if raw else causes
        regimes = 2 * torch.randn(4, count)[torch.arange(len(causes)) // 256 % 4]
        rows = causes @ torch.randn(12, count) + regimes + 0.3 * torch.randn(len(causes), count)
        data = rows.unflatten(0, (-1, 256)).mT if raw else rows
        repair = nn.StreamRepair([1] * count, dim=1)
        fitting = seconds(lambda repair=repair, data=data: repair.fit(data), 1)
        given = data[: 8 if raw else 1024].clone()
        given[:, ::10] += 10 * torch.randn_like(given[:, ::10])
        with torch.no_grad():
            batch, one = (seconds(lambda x=x, repair=repair: repair(x)) for x in (given, given[:1]))
        yield {
            "input": f"{count} raw channels, in windows of 256" if raw else f"{count} streams",
            "fit to 20,000 rows, s": f"{fitting:.0f}",
            "a row in a batch, µs": f"{1e6 * batch * count / given.numel():.0f}",
            "one item alone, ms": f"{1e3 * one:.1f}",
        }


if __name__ == "__main__":
    main(__doc__, repair_sets, repair_mast, repair_raw, repair_speed)
