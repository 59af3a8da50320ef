"""Compile every Triton kernel, without a GPU, and report its registers, its spills and the seconds that it took.

    python benchmarks/triton_resources.py [--out CSV] [--presets NAME...] [--targets NAME...]

The kernels are taken from real calls of the operators, so they are compiled with the arguments that a GPU would get.
"""

import argparse
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import triton
from common import RESULTS, report
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import union_torch.functional as F
from union_torch import Config, nn
from union_torch.config import preset_files
from union_torch.decoding import BeamSearch, Lexicon, word_loop
from union_torch.functional.spectra import wiener_filter
from union_torch.kernels import backends
from union_torch.systems.model.front_ends import make_front_end

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
FRAMES, CLASSES, ANY = 256, 5, "any"


class Launch(NamedTuple):
    kernel: triton.JITFunction
    arguments: tuple
    options: dict

    @property
    def name(self) -> str:
        name = self.kernel.__name__.lstrip("_")
        return "viterbi" if name == "hmm_forward" and self.arguments[6] is not None else name

    def bind(self, target: GPUTarget) -> tuple:
        binder = create_function_from_signature(self.kernel.signature, self.kernel.params, make_backend(target))
        return binder(*self.arguments, **self.options)

    @property
    def variant(self) -> str:
        """What Triton looks a compiled kernel up by."""
        return repr((self.name, self.bind(TARGETS["sm_80"])[1:]))


@contextmanager
def recording() -> Iterator[dict[str, Launch]]:
    """Keep the first launch of each variant, and start none."""
    found: dict[str, Launch] = {}

    def subscript(kernel, grid):
        return lambda *arguments, **options: found.setdefault((one := Launch(kernel, arguments, options)).variant, one)

    with (
        mock.patch.object(triton.JITFunction, "__getitem__", subscript),
        mock.patch.object(backends, "obstacle", return_value=None),
    ):
        yield found


def run_preset(config: Config) -> None:
    """What EM, gradient training and the scorers ask of the operators, at a preset's shape."""
    front_end, limit = make_front_end(config.front_end), config.scoring.max_order
    streams = front_end.streams
    gmm = nn.DiagonalGMM(CLASSES, config.model.gaussians, streams, backend="triton")
    features = torch.zeros(FRAMES, sum(streams), requires_grad=True)
    gmm(features.detach()).sum().backward()
    if config.task == "enhancement":
        F.max_union(*(torch.zeros(rows, sum(streams)) for rows in (FRAMES, FRAMES, 256, 256)), backend="triton")
        return
    count = config.phone_network.bands if config.model.kind == "phone-network" else len(streams)
    with torch.no_grad():
        gmm.evidence(features).corruption(torch.zeros(len(streams)), None)
    scores = torch.zeros(FRAMES, CLASSES, count, requires_grad=True)
    for evidence in [gmm.evidence(features)] * (config.model.kind == "gmm") + [nn.StreamScores(scores, "triton")]:
        evidence.union(count // 2 if limit is None else limit).sum().backward(retain_graph=True)
        nn.MarginalUnion()(evidence, background=torch.zeros(count)).sum().backward()


def run_searches() -> None:
    graph, emissions = word_loop(Lexicon(list("abc"), 10, 3)), torch.zeros(4, FRAMES, 33, requires_grad=True)
    F.hmm_forward(emissions, graph, backend="triton").sum().backward()
    F.viterbi(emissions, graph, backend="triton")
    wiener_filter(emissions.detach(), torch.zeros(()), 0.9, 0.01, "triton")
    search = BeamSearch(graph, 50.0, backend="triton")
    search.finish(search.step(search.start(4), emissions))


def compile_for(target: GPUTarget, launch: Launch):
    """What a launch does before it starts the kernel, for a GPU that need not be present."""
    parsed, *description = launch.kernel._pack_args(make_backend(target), launch.options, *launch.bind(target))
    return triton.compile(ASTSource(launch.kernel, *description), target, parsed.__dict__)


def resources(compiled) -> dict[str, int]:
    if "amdgcn" in compiled.asm:
        text, patterns = compiled.asm["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    else:
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder, "kernel.cubin")).write_bytes(compiled.asm["cubin"])
            text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    return {
        name: int(re.search(pattern, text)[1])
        for name, pattern in zip(("registers", "spilled_bytes"), patterns, strict=True)
    }


def main() -> None:
    parser, presets = argparse.ArgumentParser(description=__doc__), [ANY, *preset_files()]
    parser.add_argument("--out", type=Path, default=RESULTS / "triton_resources.csv")
    parser.add_argument("--presets", nargs="+", choices=presets, default=presets)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    chosen, rows, compiled = parser.parse_args(), [], {}
    with tempfile.TemporaryDirectory() as triton.knobs.cache.dir:
        for preset in chosen.presets:
            with recording() as launches:
                run_searches() if preset == ANY else run_preset(Config.load(preset))
            for variant, launch in launches.items():
                for target in chosen.targets:
                    if "PRECISION" in launch.options and TARGETS[target].backend == "hip":
                        launch = launch._replace(options=launch.options | {"PRECISION": "ieee"})
                    if (variant, target) not in compiled:
                        start, result = time.perf_counter(), compile_for(TARGETS[target], launch)
                        seconds = round(time.perf_counter() - start, 1)
                        compiled[variant, target] = resources(result) | {"compile_seconds": seconds}
                    rows.append(
                        {"kernel": launch.name, "preset": preset, "target": target, **compiled[variant, target]}
                    )
    report(chosen.out, rows, triton=triton.__version__)


if __name__ == "__main__":
    main()
