"""How near each operator comes to the machine's peak, which is what a matrix product or a copy reaches.

    python benchmarks/peak.py [--device cpu|cuda]

The work that is counted is the least that the mathematics needs, so each share is a lower bound. A multiply-add is one
operation, and an exponential or a logarithm ten.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
from common import RESULTS, SHAPES, race, report
from speed import FRAMES, random_model

import union_torch.functional as F
from union_torch import nn
from union_torch.decoding import Lexicon, word_loop
from union_torch.functional.spectra import wiener_filter

EXP = 10


def jobs() -> Iterator[tuple[str, Callable[[], object], int, int]]:
    """Each with its operations, and the floats that it must read and write."""
    classes, gaussians, streams, top = SHAPES["digits"]
    (features, *model), count, size = random_model(classes, gaussians, sum(streams)), len(streams), sum(streams)
    evidence, zero = nn.Mixtures(*model[:2], model[2][..., None], streams).evidence(features), torch.zeros(count)
    rows, scoring = FRAMES * classes, 2 * size + EXP
    union, marginal = count * (EXP + top), count * (EXP + count + 1)
    yield "gmm_union", partial(evidence.union, top), rows * gaussians * (scoring + union), rows * (top + 1)
    yield "gmm_union, order 0", partial(evidence.union, 0), rows * gaussians * scoring, rows
    yield (
        "Marginal union of Gaussians",
        partial(evidence.marginal, zero, None),
        rows * gaussians * (scoring + marginal),
        3 * rows,
    )
    yield (
        "Reliability of Gaussians",
        partial(evidence.corruption, zero, None),
        rows * (scoring + marginal),
        FRAMES * size,
    )
    scores = 3 * torch.randn(FRAMES, classes, count)
    yield "log_union", partial(F.log_union, scores, top), rows * (union + EXP * (top + 1)), rows * (count + top + 1)
    yield (
        "Marginal union of scores",
        partial(nn.MarginalUnion(), scores, background=zero),
        rows * (marginal + EXP),
        rows * (count + 3),
    )
    spectra, prior = torch.rand(FRAMES, 64), torch.rand(256, 64)
    yield "max_union", partial(F.max_union, spectra, spectra, prior, prior), FRAMES * 256 * 64 * (EXP + 4), FRAMES * 256
    log_mel = torch.randn(64, 128, 30)
    yield (
        "Wiener filter",
        partial(wiener_filter, log_mel, zero[0], 0.7, 0.15),
        FRAMES * 30 * (2 * EXP + 5),
        2 * FRAMES * 30,
    )
    graph, emissions = word_loop(Lexicon(list("abcdefghijk"), 10, 3)).to(zero.device), torch.randn(64, 128, classes)
    arcs = FRAMES * len(graph.sources)
    yield "hmm_forward", partial(F.hmm_forward, emissions, graph), arcs * (EXP + 2) + rows * EXP, 2 * rows
    yield "viterbi", partial(F.viterbi, emissions, graph), 2 * arcs, 2 * rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    with device:
        found, matrix, (source, target) = list(jobs()), torch.randn(2048, 2048), torch.randn(2, 1 << 26)
    with torch.no_grad():
        peaks = {"product": lambda: matrix @ matrix, "copy": lambda: target.copy_(source)}
        times = race(peaks | {name: job for name, job, *_ in found}, device)
    arithmetic, memory = len(matrix) ** 3 / times["product"], 2 * len(source) / times["copy"]
    rows = [
        {
            "operator": name,
            "milliseconds": round(1000 * times[name], 2),
            "percent_of_arithmetic": round(100 * operations / times[name] / arithmetic),
            "percent_of_memory": round(100 * floats / times[name] / memory),
        }
        for name, _, operations, floats in found
    ]
    rates = {"billion_multiply_adds": f"{arithmetic / 1e9:.0f}", "gigabytes": f"{4 * memory / 1e9:.0f}"}
    report(RESULTS / f"peak_{device.type}.csv", rows, device, **rates)
