"""Time and peak memory of the operators, forwards and backwards, side by side with their peers.

    python benchmarks/speed.py [--device cpu|cuda] [--only GROUP...] [--out CSV]

Every result is checked against ours before it is timed. A peer with several settings is timed at its fastest.
A library that is not installed is left out.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from common import RESULTS, SHAPES, peak_bytes, report
from torch import Tensor

from union_torch.doctor.clock import race, seconds

# isort: split
import peers  # After common, which finds the package in a bare checkout.

import union_torch.functional as F
from union_torch import Graph
from union_torch.decoding import Lexicon, word_loop
from union_torch.doctor import rivals
from union_torch.nn import DiagonalGMM

OURS = "union_torch"
FRAMES = 8192
EM_ITERATIONS = 10
Job = Callable[[], Tensor]


@dataclass
class Contest:
    """Ways to do one job, each in one or more settings. Those named in ``unlike`` compute something else."""

    name: str
    entrants: dict[str, list[Job]]
    size: int | str = ""
    unlike: tuple[str, ...] = ()


def random_model(classes: int, gaussians: int, size: int, frames: int = FRAMES) -> list[Tensor]:
    shape = (classes, gaussians, size)
    return [
        torch.randn(frames, size),
        torch.randn(shape),
        0.3 * torch.randn(shape),
        torch.randn(shape[:2]).log_softmax(-1),
    ]


def forwards(function: Callable[..., Tensor], inputs: list[Tensor], *settings: object) -> Job:
    return torch.no_grad()(partial(function, *inputs, *settings))


def both_ways(function: Callable[..., Tensor], inputs: list[Tensor], *settings: object) -> Job:
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]

    def job() -> Tensor:
        output = function(*leaves, *settings)
        return torch.autograd.grad(output, leaves, torch.ones_like(output))[0]

    return job


def chunk_sizes(*on_cpu: int) -> tuple[int, ...]:
    """A CPU is fastest on what fits its cache, and a GPU on much more."""
    return on_cpu if torch.get_default_device().type == "cpu" else tuple(64 * size for size in on_cpu)


def gmm_contests(shape: str) -> Iterator[Contest]:
    classes, gaussians, streams, max_order = SHAPES[shape]
    inputs = random_model(classes, gaussians, sum(streams))
    full_band = random_model(classes, gaussians, {"digits": 20, "speakers": 24}[shape])  # The papers' baselines.
    eager = [peers.gmm_union_with(peers.eager_union, size) for size in chunk_sizes(128, 512)]
    compiled = [peers.compiled_gmm_union(len(streams), max_order, size) for size in chunk_sizes(32, 128)]
    for name, run in (("forwards", forwards), ("both ways", both_ways)):
        entrants = {OURS: [F.gmm_union], "torch.compile": compiled, "eager recursion": eager}
        jobs = {
            entrant: [run(function, inputs, streams, max_order) for function in functions]
            for entrant, functions in entrants.items()
        }
        baselines = {
            "full-band GMM, plain": [run(peers.plain_full_band_gmm, full_band)],
            "full-band GMM, tuned": [run(peers.full_band_gmm, full_band, size) for size in chunk_sizes(128, 512, 2048)],
        }
        yield Contest(f"gmm_union {name}, {shape}", jobs | baselines, unlike=tuple(baselines))
    few = [inputs[0][:512], *inputs[1:]]
    entrants = {OURS: F.gmm_union, "enumeration": peers.gmm_union_with(peers.enumerated_union, *chunk_sizes(4))}
    jobs = {name: [forwards(function, few, streams, max_order)] for name, function in entrants.items()}
    yield Contest(f"gmm_union forwards, {shape}, 512 frames", jobs)


def eager_log_union(scores: Tensor, max_order: int) -> Tensor:
    return peers.eager_union(scores.flatten(0, -2).T.contiguous().unbind(), max_order).T.unflatten(0, scores.shape[:-1])


def union_contests() -> Iterator[Contest]:
    inputs = [3 * torch.randn(32 * 200, 500, 8)]
    eager, compiled = partial(eager_log_union, max_order=4), rivals.of_scores(rivals.Sorted(8, 4))
    for name, run in (("forwards", forwards), ("both ways", both_ways)):
        entrants = {OURS: [run(F.log_union, inputs, 4)]}
        for entrant, union in (("torch.compile", compiled), ("eager recursion", eager)):
            entrants[entrant] = [run(partial(peers.in_chunks, union), inputs, size) for size in chunk_sizes(80, 320)]
        yield Contest(f"log_union {name}", entrants)


def installed(library: str, *settings: object) -> tuple[object, ...]:
    """The settings to run a library in, which are none if it is not there."""
    return settings if find_spec(library) else ()


def hmm_contests() -> Iterator[Contest]:
    loop = word_loop(Lexicon([str(word) for word in range(11)], 10, 3))
    transitions = (
        torch.full((113, 113), -math.inf)
        .index_put((loop.sources, loop.targets), torch.randn(len(loop.sources)))
        .log_softmax(1)
    )
    initial, emissions = loop.log_initial.log_softmax(0), 3 * torch.randn(64, 128, 113)
    graph = Graph.from_dense(initial, transitions)
    sequences = (emissions.flatten(0, 1).double().cpu().numpy(), [128] * 64)
    hmmlearn = [
        peers.hmmlearn_model(initial, transitions, implementation)
        for implementation in installed("hmmlearn", "log", "scaling")
    ]
    pomegranate = [
        peers.pomegranate_model(initial, transitions, sparse) for sparse in installed("pomegranate", False, True)
    ]
    yield Contest(
        "Viterbi",
        {
            OURS: [lambda: F.viterbi(emissions, graph).paths],
            "hmmlearn": [
                lambda model=model: torch.tensor(model.decode(*sequences)[1]).view(64, 128) for model in hmmlearn[:1]
            ],
        },
    )
    yield Contest(
        "forward-backward",
        {
            OURS: [partial(F.hmm_posteriors, emissions, graph)],
            "hmmlearn": [
                lambda model=model: torch.tensor(model.predict_proba(*sequences)).view_as(emissions)
                for model in hmmlearn
            ],
            "pomegranate": [
                lambda model=model: model.forward_backward(emissions=emissions)[1].exp() for model in pomegranate
            ],
        },
    )


def em_contests() -> Iterator[Contest]:
    from union_torch.training.statistics import SpeechStatistics  # It brings Lightning, which the others do without.

    features, means = torch.randn(100_000, 24), 0.5 * torch.randn(32, 24)
    lengths = torch.full((50,), 2000)
    graphs = Graph.stack([Graph(*torch.zeros(2, 1).long(), *torch.zeros(3, 1), columns=torch.zeros(1).long())] * 50)

    def ours() -> Tensor:
        gmm = DiagonalGMM(1, 32, [2] * 12).to(features.device)
        gmm.means.data[0] = means
        for _ in range(EM_ITERATIONS):
            statistics = SpeechStatistics(gmm)
            statistics.add_speech(features.view(50, -1, 24), lengths, graphs)
            statistics.update(features.new_tensor(1e-6))
        return gmm.means.detach()[0]

    arrays = features.cpu().numpy(), means.cpu().numpy()
    yield Contest(
        f"{EM_ITERATIONS} EM iterations",
        {
            OURS: [ours],
            "scikit-learn": list(
                installed("sklearn", lambda: torch.tensor(peers.scikit_learn_em(*arrays, EM_ITERATIONS)))
            ),
        },
    )


def sweep_contests() -> Iterator[Contest]:
    base = {"frames": 2048, "classes": 32, "streams": 10}
    sweeps = {"frames": (819, 8192, 81_920), "classes": (8, 64, 256), "streams": (4, 8, 16, 32, 64)}
    for axis, values in sweeps.items():
        for value in values:
            frames, classes, streams = (base | {axis: value}).values()
            arguments = random_model(classes, 8, 3 * streams, frames), [3] * streams, streams // 2
            eager = peers.gmm_union_with(peers.eager_union, *chunk_sizes(16_384 // classes))
            yield Contest(
                f"sweep of {axis}",
                {OURS: [forwards(F.gmm_union, *arguments)], "eager recursion": [forwards(eager, *arguments)]},
                value,
            )


def hold(contest: Contest, device: torch.device) -> Iterator[dict]:
    jobs, expected = {}, None
    for name, settings in contest.entrants.items():
        if not settings:
            continue
        for job in settings:  # This also warms them up.
            result = job().to(device).double()
            expected = result if expected is None else expected
            if name not in contest.unlike:
                torch.testing.assert_close(
                    result,
                    expected,
                    rtol=1e-3,
                    atol=1e-3 * float(expected.std()),
                    msg=f"{name} disagrees in {contest.name}",
                )
        jobs[name] = min(settings, key=lambda job: seconds(job, device)) if len(settings) > 1 else settings[0]
    times = race(jobs, device)
    for name, time in times.items():
        in_numpy = name in ("hmmlearn", "scikit-learn")  # Torch's allocator does not see these.
        yield {
            "job": contest.name,
            "size": contest.size,
            "implementation": name,
            "milliseconds": round(1000 * time, 2),
            "times_ours": round(time / times[OURS], 2),
            "peak_megabytes": "" if in_numpy else round(peak_bytes(jobs[name], device) / 1e6, 1),
        }


def plot(rows: list[dict], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 9), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(2.4, 1))
    axes = top.subplot_mosaic([["ratios"]]) | bottom.subplot_mosaic([["frames", "classes", "streams"]])
    rivals = [row for row in rows if row["size"] == "" and row["implementation"] != OURS]
    bars = axes["ratios"].barh(
        [f"{row['job']}: {row['implementation']}" for row in rivals], [row["times_ours"] for row in rivals], log=True
    )
    axes["ratios"].bar_label(bars, fmt="%.3g", padding=2)
    axes["ratios"].axvline(1, color="black", linewidth=0.8)
    axes["ratios"].set(xlabel="time, as a multiple of ours")
    axes["ratios"].margins(x=0.08)
    axes["ratios"].invert_yaxis()
    for axis in ("frames", "classes", "streams"):
        for name in (OURS, "eager recursion"):
            points = {
                row["size"]: row["milliseconds"]
                for row in rows
                if (row["job"], row["implementation"]) == (f"sweep of {axis}", name)
            }
            axes[axis].loglog(list(points), list(points.values()), "o-", label=name)
        axes[axis].set_xticks(list(points), map(str, points))
        axes[axis].minorticks_off()
        axes[axis].set(xlabel=axis, ylabel="gmm_union forwards, ms")
    axes["frames"].legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    groups = {shape: partial(gmm_contests, shape) for shape in SHAPES}
    groups |= {
        "log_union": union_contests,
        "hmm": hmm_contests,
        "em": em_contests,
        "sweeps": sweep_contests,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    rows = []
    for group in arguments.only:
        with arguments.device:
            contests = list(groups[group]())
        rows += [row for contest in contests for row in hold(contest, arguments.device)]
    out = arguments.out or RESULTS / f"speed_{arguments.device.type}.csv"
    report(out, rows, arguments.device)
    plot(rows, out.with_suffix(".png"))


if __name__ == "__main__":
    main()
