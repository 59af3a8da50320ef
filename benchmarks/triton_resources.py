"""Compile every Triton kernel, without a GPU, and report its registers, its spills and what its inner loop holds.

    python benchmarks/triton_resources.py [--out CSV] [--presets NAME...] [--targets NAME...]

The kernels are taken from real calls of the operators, so they are compiled with the arguments that a GPU would get.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import machine_code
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
from union_torch.kernels import backends
from union_torch.systems.model.front_ends import make_front_end

TARGETS = {
    **{f"sm_{version}": GPUTarget("cuda", version, 32) for version in (75, 80, 89, 90, 120)},
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
LOADS_TARGET = "sm_75"
FRAMES, CLASSES, ANY = 256, 5, "any"


class Launch(NamedTuple):
    kernel: triton.JITFunction
    arguments: tuple
    options: dict

    @property
    def name(self) -> str:
        name = self.kernel.__name__.lstrip("_")
        if not name.startswith("hmm"):
            return name
        given = dict(zip(self.kernel.arg_names, self.arguments, strict=False))
        return ("viterbi" if given.get("winners") is not None else name) + ("" if given["hubs"] is None else "_hubs")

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


def run_preset(config: Config, frames: int = FRAMES, classes: int = CLASSES) -> None:
    """What EM, gradient training and the scorers ask of the operators, at a preset's shape."""
    front_end, limit = make_front_end(config.front_end), config.scoring.max_order
    streams = front_end.streams
    gmm = nn.DiagonalGMM(classes, config.model.gaussians, streams, backend="triton")
    features = torch.zeros(frames, sum(streams), requires_grad=True)
    gmm(features.detach()).sum().backward()
    if config.task == "enhancement":
        F.max_union(*(torch.zeros(rows, sum(streams)) for rows in (frames, frames, 256, 256)), backend="triton")
        return
    count = config.phone_network.bands if config.model.kind == "phone-network" else len(streams)
    with torch.no_grad():
        gmm.evidence(features).corruption(torch.zeros(len(streams)), None)
    scores = torch.zeros(frames, classes, count, requires_grad=True)
    for evidence in [gmm.evidence(features)] * (config.model.kind == "gmm") + [nn.StreamScores(scores, "triton")]:
        evidence.union(count // 2 if limit is None else limit).sum().backward(retain_graph=True)
        nn.MarginalUnion()(evidence, background=torch.zeros(count)).sum().backward()


def run_searches(frames: int = FRAMES) -> None:
    for words in (3, 101):  # The second loop has hubs.
        lexicon = Lexicon([str(word) for word in range(words)], 10, 3)
        graph, emissions = word_loop(lexicon), torch.zeros(4, frames, lexicon.num_columns, requires_grad=True)
        for learnt in (False, True):
            graph.log_weights.requires_grad_(learnt)
            F.hmm_forward(emissions, graph, backend="triton").sum().backward()
        F.viterbi(emissions, graph, backend="triton")
    search = BeamSearch(graph, 50.0, backend="triton")
    search.finish(search.step(search.start(4), emissions))


def print_load_patterns() -> None:
    with machine_code.watching_loads() as patterns:
        run_searches(3)
        for preset, changes in (("digits", {"model.gaussians": 1}), ("enhancer", {"model.gaussians": 16})):
            run_preset(Config.load(preset, changes), 40, 2)
    print(json.dumps(patterns))


def load_patterns() -> dict[str, str]:
    """Triton either interprets or compiles, so another process watches the loads."""
    command = [sys.executable, "-c", "import triton_resources; triton_resources.print_load_patterns()"]
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    return json.loads(subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "1", "PYTHONPATH": paths}))


def launches_of(preset: str) -> Iterable[Launch]:
    with recording() as launches:
        run_searches() if preset == ANY else run_preset(Config.load(preset))
    return launches.values()


def compile_for(target: GPUTarget, launch: Launch):
    """What a launch does before it starts the kernel, for a GPU that need not be present."""
    parsed, *description = launch.kernel._pack_args(make_backend(target), launch.options, *launch.bind(target))
    return triton.compile(ASTSource(launch.kernel, *description), target, parsed.__dict__)


def resources(compiled) -> dict[str, int]:
    if "amdgcn" in compiled.asm:
        text, patterns = compiled.asm["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    else:
        text = machine_code.run_tool(triton.knobs.nvidia.cuobjdump, compiled.asm["cubin"], "-res-usage")
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    return {
        name: int(re.search(pattern, text)[1])
        for name, pattern in zip(("registers", "spilled_bytes"), patterns, strict=True)
    }


def measure(launch: Launch, target: str, patterns: dict[str, str]) -> dict[str, object]:
    if TARGETS[target].backend == "hip":
        launch = launch._replace(options={name: own for name, own in launch.options.items() if name != "maxnreg"})
    start, compiled = time.perf_counter(), compile_for(TARGETS[target], launch)
    found = {"compile_seconds": round(time.perf_counter() - start, 1), **resources(compiled)}
    if target == LOADS_TARGET:
        found |= machine_code.count_loads(compiled.asm["cubin"], patterns)
    return found


def main() -> None:
    parser, presets = argparse.ArgumentParser(description=__doc__), [ANY, *preset_files()]
    parser.add_argument("--out", type=Path, default=RESULTS / "triton_resources.csv")
    parser.add_argument("--presets", nargs="+", choices=presets, default=presets)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    chosen, rows, known = parser.parse_args(), [], {}
    patterns = load_patterns() if LOADS_TARGET in chosen.targets else {}
    with tempfile.TemporaryDirectory() as triton.knobs.cache.dir:
        for preset in chosen.presets:
            for launch, target in product(launches_of(preset), chosen.targets):
                if (key := (launch.variant, target)) not in known:
                    known[key] = measure(launch, target, patterns)
                about = {
                    "kernel": launch.name,
                    "preset": preset,
                    "streams": launch.options.get("STREAMS") or len(launch.options.get("BOUNDS", "-")) - 1 or "",
                    "tile": launch.options.get("BLOCK", ""),
                    "target": target,
                }
                rows.append(about | known[key])
    report(chosen.out, rows, triton=triton.__version__)
    for preset, target in product(chosen.presets, chosen.targets):
        spent = sum(row["compile_seconds"] for row in rows if (row["preset"], row["target"]) == (preset, target))
        print(f"Compiling {preset} for {target} took {spent:.0f} s")


if __name__ == "__main__":
    main()
