"""``nn.HMM`` and ``DiagonalGMM.fit`` beside hmmlearn, pomegranate and scikit-learn."""

import logging
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from common import peak_bytes
from corpora import Bench, main
from hmmlearn.hmm import GaussianHMM
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture
from torch import Tensor

from union_torch import nn

WINDOW, HOP, STREAMS, ACTIVITIES = 50, 10, [6] * 4, 5
TESTS, SEEDS = (0, 3), 3  # Each test holds every fourth subject. The other two such sets served to develop the model.
FAULTS = ("dead", "noisy", "drifting", "amplified", "stale", "2 dead", "2 noisy")


class Run(NamedTuple):
    readings: Tensor
    labels: Tensor
    subject: int


def runs_of(bench: Bench) -> list[Run]:
    data = np.load(bench.data / "activity" / "activity.npz")
    readings, labels = torch.tensor(data["readings"]).float(), torch.tensor(data["label"]).long()
    names, counts = torch.tensor(1000 * data["subject"].astype(int) + data["run"]).unique_consecutive(
        return_counts=True
    )
    parts = zip(readings.split(counts.tolist()), labels.split(counts.tolist()), names.tolist(), strict=True)
    return [Run(run, states.unfold(0, WINDOW, HOP)[:, WINDOW // 2], name // 1000) for run, states, name in parts]


def describe(readings: Tensor) -> Tensor:
    """The mean and the log of the deviation of each axis, in each second."""
    windows = readings.unfold(0, WINDOW, HOP)
    return torch.cat([windows.mean(-1), (windows.std(-1) + 1e-3).log()], -1).flatten(1)


def spoiled(run: Run, fault: str, other: Run, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """A run's features with a fault in some sensors, and which features those have."""
    readings, frames = run.readings, len(run.labels)
    ramp = torch.linspace(0, 1, len(readings))[:, None, None]
    late = other.readings.roll(int(len(other.readings) * (1 + 2 * torch.rand(())) / 4), 0).repeat(9, 1, 1)
    kinds = {
        "dead": 0 * readings,
        "noisy": readings + 2 * deviation * torch.randn_like(readings),
        "drifting": readings + 3 * deviation * torch.randn_like(deviation).sign() * ramp,
        "amplified": 5 * readings,
        "stale": late[: len(readings)],
    }
    spans = frames // 8 + 1 if fault.endswith("by turns") else 1
    failed = torch.rand(spans, 4).argsort(1) < (2 if fault.startswith("2") else 1)
    failed = failed.repeat_interleave(8 if spans > 1 else frames, 0)[:frames].repeat_interleave(STREAMS[0], 1)
    kind = fault.removeprefix("2 ").removesuffix(" by turns")
    return torch.where(failed, describe(kinds[kind]), describe(readings)), failed


def on_end(sequences: list[Tensor]) -> tuple[np.ndarray, list[int]]:
    return torch.cat(sequences).double().numpy(), [len(one) for one in sequences]


def counted_hmmlearn(sequences: list[Tensor], labels: list[Tensor]) -> GaussianHMM:
    """hmmlearn takes no labels, so its parameters are counted by hand."""
    rows, states = on_end(sequences)[0], torch.cat(labels).numpy()
    counts = np.full((ACTIVITIES + 1, ACTIVITIES), 1e-3)
    for path in labels:
        np.add.at(counts, (np.r_[-1, path[:-1]], path.numpy()), 1)
    counts /= counts.sum(1, keepdims=True)
    peer = GaussianHMM(ACTIVITIES)
    peer.startprob_, peer.transmat_ = counts[-1], counts[:-1]
    peer.means_ = np.stack([rows[states == state].mean(0) for state in range(ACTIVITIES)])
    peer.covars_ = np.stack([rows[states == state].var(0) for state in range(ACTIVITIES)])
    return peer


def decoder(hmm: nn.HMM, *, union: bool = True) -> Callable[[list[Tensor]], np.ndarray]:
    def decode(sequences: list[Tensor]) -> np.ndarray:
        hmm.union = union
        paths = hmm.decode(sequences).paths
        return paths[paths >= 0].numpy()

    return decode


def names_of(found: np.ndarray, truth: np.ndarray, states: int) -> np.ndarray:
    """The true state that each found one stands for, one to one."""
    counts = np.zeros((states, states))
    np.add.at(counts, (found, truth), 1)
    return linear_sum_assignment(-counts)[1]


def decoders(sequences: list[Tensor], labels: list[Tensor] | None, seed: int) -> dict[str, Callable]:
    peer = GaussianHMM(ACTIVITIES, n_iter=100, random_state=seed)
    peer = peer.fit(*on_end(sequences)) if labels is None else counted_hmmlearn(sequences, labels)
    hmm = nn.HMM(ACTIVITIES, STREAMS).fit(sequences, labels, seed=seed)
    rows = torch.cat(sequences)
    low, high = rows.quantile(torch.tensor([0.001, 0.999]), 0)

    def in_range(sequence: Tensor) -> Tensor:
        outside = ((sequence < low) | (sequence > high)).unflatten(1, (4, -1)).any(-1)
        return sequence.masked_fill(outside.repeat_interleave(STREAMS[0], 1), torch.nan)

    product = decoder(hmm, union=False)
    found = {
        "hmmlearn": lambda test, _: peer.predict(*on_end(test)),
        "`HMM(union=False)`": lambda test, _: product(test),
        "That, with sensors out of their range as NaN": lambda test, _: product([in_range(one) for one in test]),
        "`HMM`": lambda test, _: decoder(hmm)(test),
        "Told which failed": lambda _, told: product(told),
    }
    if labels is not None:
        larger = nn.HMM(ACTIVITIES, STREAMS, gaussians=8).fit(sequences, labels, seed=seed)
        found["`HMM(gaussians=8)`"] = lambda test, _: decoder(larger)(test)
    return found


def hmm_activity(bench: Bench, tests: tuple[int, ...] = TESTS) -> Iterator[dict]:
    """Without labels, each state is named by the training frames that it takes."""
    runs = runs_of(bench)
    deviation = torch.cat([run.readings for run in runs]).std(0)
    found = defaultdict(lambda: defaultdict(list))
    for fold, seed in np.ndindex(len(tests), SEEDS):
        torch.manual_seed(seed)
        train, test = ([run for run in runs if (run.subject % 4 == tests[fold]) == side] for side in (False, True))
        sequences, labels = [describe(run.readings) for run in train], [run.labels for run in train]
        truth = torch.cat([run.labels for run in test]).numpy()
        cases = {"clean": ([describe(run.readings) for run in test],) * 2}
        for fault in (*FAULTS, "noisy by turns"):
            pairs = [spoiled(run, fault, test[int(torch.randint(len(test), ()))], deviation) for run in test]
            cases[fault] = [rows for rows, _ in pairs], [rows.masked_fill(failed, torch.nan) for rows, failed in pairs]
        for given in (labels, None):
            for name, decode in decoders(sequences, given, seed).items():
                names = names_of(decode(sequences, sequences), torch.cat(labels).numpy(), ACTIVITIES)
                for case, inputs in cases.items():
                    found["all" if given else "none", name][case].append(100 * (names[decode(*inputs)] == truth).mean())
    for (given, name), cases in found.items():
        means = {case: np.mean(trials) for case, trials in cases.items()}
        by_turns = means.pop("noisy by turns")
        means |= {"mean of 7": np.mean([means[fault] for fault in FAULTS]), "noisy by turns": by_turns}
        yield {"labels": given, "frames right, %": name} | {case: f"{mean:.1f}" for case, mean in means.items()}


def drawn(states: int, size: int, apart: float, stay: float, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Sequences and their states. The means have a deviation of ``apart``, and the noise of about 1."""
    moves = torch.rand(states, states).fill_diagonal_(0)
    moves = (1 - stay) * moves / moves.sum(1, keepdim=True) + stay * torch.eye(states)
    path = [torch.randint(states, shape[:1])]
    while len(path) < shape[1]:
        path.append(torch.multinomial(moves[path[-1]], 1)[:, 0])
    paths = torch.stack(path, 1)
    means, deviations = apart * torch.randn(states, size), (0.25 * torch.randn(states, size)).exp()
    return means[paths] + deviations[paths] * torch.randn(*shape, size), paths


def hmm_recovery(_: Bench) -> Iterator[dict]:
    """Of 20 models, those in which a fit gets as many frames right as one that was given the labels, less 3 points."""
    for states, size, apart, stay in (
        (3, 2, 3, 0.9),
        (5, 24, 1, 0.9),
        (5, 6, 1, 0.95),
        (8, 4, 3, 0.5),
        (16, 12, 1.5, 0.9),
    ):
        wins = dict.fromkeys(["ours", "hmmlearn"], 0)
        for seed in range(20):
            torch.manual_seed(seed)
            features, paths = drawn(states, size, apart, stay, (20, 200))
            sequences, truth = list(features), paths.flatten().numpy()
            best = (decoder(nn.HMM(states, [size]).fit(features, paths))(sequences) == truth).mean()
            peer = GaussianHMM(states, n_iter=100, random_state=seed, implementation="scaling").fit(*on_end(sequences))
            ours = decoder(nn.HMM(states, [size // 2] * 2).fit(features, seed=seed))(sequences)
            for name, found in (("ours", ours), ("hmmlearn", peer.predict(*on_end(sequences)))):
                wins[name] += int((names_of(found, truth, states)[found] == truth).mean() > best - 0.03)
        yield {"states": states, "features": size, "spread of the means": apart, "chance of staying": stay} | wins


def timed(job: Callable[[], object]) -> float:
    time.sleep(0.1)  # The threads of the library before spin for a while.
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def pomegranate_fit(features: Tensor, states: int, iterations: int) -> None:
    """In batches, since it stores each frame's matrix of transitions. Its start sees only 10,000 frames."""
    from pomegranate.distributions import Normal
    from pomegranate.hmm import DenseHMM

    model = DenseHMM([Normal(covariance_type="diag", min_cov=1e-3) for _ in range(states)], random_state=0)
    model._initialize(features[:50])
    for _ in range(iterations):
        for batch in features.split(max(1, 2**27 // (features.shape[1] * states**2))):
            model.summarize(batch)
        model.from_summaries()


def fitting_times(frames: int, states: int, iterations: int | None, rounds: int) -> dict:
    """Without a number of iterations, each library stops by its defaults."""
    torch.manual_seed(0)
    features = drawn(states, 24, 1, 0.9, (frames // 200, 200))[0]
    arrays = on_end(list(features))
    ours = {"iterations": iterations, "tolerance": 0} if iterations else {}
    theirs = {"n_iter": iterations, "tol": -np.inf} if iterations else {}
    jobs = {
        "ours": lambda: nn.HMM(states, STREAMS).fit(features, **ours),
        "hmmlearn": lambda: GaussianHMM(states, random_state=0, **theirs).fit(*arrays),
        "with scaling": lambda: GaussianHMM(states, random_state=0, implementation="scaling", **theirs).fit(*arrays),
        "pomegranate": lambda: pomegranate_fit(features, states, iterations),
    }
    skipped = {
        "hmmlearn": frames * states >= 10**8,
        "pomegranate": not iterations,
    }  # The first is too slow to wait for.
    chosen = [name for name in jobs if not skipped.get(name)]
    nn.HMM(2, STREAMS).fit(features[:2])
    times = np.median([[timed(jobs[name]) for name in chosen] for _ in range(rounds)], 0)
    ratios = {name: f"{seconds / times[0]:.1f} x" for name, seconds in zip(chosen, times, strict=True)}
    row = {"frames": f"{frames:,}", "states": states, "iterations": iterations or "By default"}
    return row | dict.fromkeys(jobs, "") | ratios | {"ours": f"{times[0]:.3g} s"}


def hmm_speed(_: Bench) -> Iterator[dict]:
    """Sequences of 200 frames of 24 features. ``implementation="scaling"`` is hmmlearn's faster way."""
    for size in ((10**4, 5, None, 7), (10**4, 5, 10, 7), (10**4, 100, 10, 1), (10**6, 5, 10, 1), (10**6, 100, 3, 1)):
        yield fitting_times(*size)


def mixture_speed(_: Bench) -> Iterator[dict]:
    """32 Gaussians on 100,000 rows of 24, each library with its defaults. The likelihood is of other rows."""
    torch.manual_seed(0)
    kinds = {
        "32 clusters, far apart": drawn(32, 24, 3, 0, (120_000, 1))[0][:, 0],
        "32 clusters that overlap": drawn(32, 24, 0.7, 0, (120_000, 1))[0][:, 0],
        "No clusters, correlated features": torch.randn(120_000, 24) @ torch.randn(24, 24),
    }
    for kind, rows in kinds.items():
        train, test = rows.split(100_000)
        trials = []
        for seed in range(3):
            gmm, peer = nn.DiagonalGMM(1, 32, [24]), GaussianMixture(32, covariance_type="diag", random_state=seed)
            seconds = timed(lambda: gmm.fit(train, seed=seed)), timed(lambda: peer.fit(train.numpy()))  # noqa: B023
            trials.append([*seconds, float(gmm(test).detach().mean()), peer.score(test.numpy())])
        seconds, peers, likelihood, theirs = np.median(trials, 0)
        yield {
            "rows": kind,
            "ours": f"{seconds:.2f} s",
            "scikit-learn": f"{peers / seconds:.1f} x",
            "our log-likelihood less its": f"{likelihood - theirs:.3f}",
        }


class Endless(torch.utils.data.Dataset):
    """Sequences that are made when they are asked for, so that the data itself takes no memory."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Tensor:
        generator = torch.Generator().manual_seed(index)
        return torch.randn(500, 24, generator=generator) + 3 * torch.randint(5, (500, 1), generator=generator)


def hmm_memory(_: Bench) -> Iterator[dict]:
    """The most that torch holds while a model is fitted from a loader."""
    for count in (400, 4000):
        loader = torch.utils.data.DataLoader(Endless(count), batch_size=32)
        row = {"frames": 500 * count}
        for model in (nn.HMM(5, STREAMS, gaussians=2), nn.DiagonalGMM(1, 32, STREAMS)):
            peak = peak_bytes(lambda: model.fit(loader, iterations=1), torch.device("cpu"))  # noqa: B023
            row[f"{type(model).__name__}, MB"] = round(peak / 1e6)
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    main(__doc__, hmm_activity, hmm_recovery, hmm_speed, mixture_speed, hmm_memory)
