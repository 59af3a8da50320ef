"""Compile every Triton kernel, without a GPU, and report its registers, spills and arithmetic intensity.

    python benchmarks/triton_resources.py [--out CSV] [--shapes NAME...] [--targets NAME...]

The kernels are taken from real calls of the operators, so they are compiled with the arguments that a GPU would get.
"""

import argparse
import math
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from common import RESULTS, SHAPES, report
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from union_torch.decoding import BeamSearch, Lexicon, word_loop
from union_torch.kernels import backends, gmm, hmm, max_union, union

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
FRAMES = 8192
ALL_SHAPES = SHAPES | {"32 streams": (16, 4, [2] * 32, 8)}


def launches(shapes: dict) -> list[tuple[str, str, triton.JITFunction, tuple, dict]]:
    """Run the operators with each launch recorded instead of started. Gives the shape, a name, and the launch."""
    found = []

    def record(shape: str):
        def subscript(kernel, grid):
            def launch(*arguments, **options):
                name = (
                    kernel.__name__.lstrip("_")
                    + {True: " (table)", False: " (frames)", None: ""}[options.get("FOR_TABLE")]
                )
                name = "viterbi" if name == "hmm_forward" and arguments[6] is not None else name
                found.append((shape, name, kernel, arguments, options))

            return launch

        return mock.patch.object(triton.JITFunction, "__getitem__", subscript)

    for shape, (classes, gaussians, streams, max_order) in shapes.items():
        size = sum(streams)
        scores, features, offsets, table = (
            torch.empty(dimensions, requires_grad=True)
            for dimensions in (
                (FRAMES, len(streams)),
                (1, FRAMES, size),
                (1, FRAMES, len(streams)),
                (1, classes, gaussians, 2 * size + len(streams) + 1),
            )
        )
        with record(shape):
            union.log_union(scores, max_order, "triton").sum().backward()
            gmm.gmm_union(features, table, offsets, streams, max_order, "triton").sum().backward()

    graph = word_loop(Lexicon([str(word) for word in range(11)], 10, 3))
    fields = [
        field[None] for field in (graph.sources, graph.targets, graph.log_weights, graph.log_initial, graph.log_final)
    ]
    arguments = torch.empty(64, 128, graph.num_states, requires_grad=True), torch.full((64,), 128), *fields, "triton"
    with record("digits"):
        hmm.hmm_forward(*arguments)[0].sum().backward()
        hmm.viterbi(*arguments)
    with record("grammars"), mock.patch.object(backends, "obstacle", return_value=None):
        search = BeamSearch(graph, 50.0, backend="triton")
        search.finish(search.step(search.start(64), arguments[0]))
    with record("enhancer"):
        max_union.max_union(*(torch.empty(rows, 64) for rows in (FRAMES, FRAMES, 256, 256)), "triton")
    return found


def compile_for(target: GPUTarget, kernel: triton.JITFunction, arguments: tuple, options: dict):
    """What a launch does before it starts the kernel, for a GPU that need not be present."""
    backend = make_backend(target)
    bound, specialization, extra = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *arguments, **options
    )
    parsed, signature, constants, attributes = kernel._pack_args(backend, options, bound, specialization, extra)
    return triton.compile(ASTSource(kernel, signature, constants, attributes), target, parsed.__dict__)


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


def intensity(shape: str, name: str, arguments: tuple, options: dict, ptx: str) -> float:
    """Floating-point operations for each byte of the tensors that the kernel is given.

    A thread's unit of work is unrolled, so its operations are counted in the PTX, with two for a fused multiply-add.
    For the HMM kernels the unit is a state in a frame, with one arc, so theirs is a lower bound.
    The log recursion loops, and is left out.
    """
    if shape not in SHAPES:
        return math.nan
    operations = len(re.findall(r"\b(?:add|sub|mul|fma|min|max|div|rcp|ex2|lg2|setp)\.[\w.]*f32\b", ptx)) + ptx.count(
        "fma.rn.f32"
    )
    if "gmm" in name:
        units = FRAMES * math.prod(SHAPES[shape][:2])
    elif "union" in name:
        units = FRAMES
    else:
        units = arguments[0].numel()
    return round(operations * units / sum(argument.nbytes for argument in arguments if torch.is_tensor(argument)), 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS / "triton_resources.csv")
    parser.add_argument("--shapes", nargs="*", choices=ALL_SHAPES, default=list(ALL_SHAPES))
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    chosen, rows = parser.parse_args(), []
    for shape, name, kernel, arguments, options in launches({name: ALL_SHAPES[name] for name in chosen.shapes}):
        for label in chosen.targets:
            compiled = compile_for(TARGETS[label], kernel, arguments, options)
            ratio = (
                intensity(shape, name, arguments, options, compiled.asm["ptx"]) if "ptx" in compiled.asm else math.nan
            )
            rows.append(
                {
                    "kernel": name,
                    "shape": shape,
                    "target": label,
                    **resources(compiled),
                    "flops_per_byte": "" if math.isnan(ratio) else ratio,
                }
            )
    report(chosen.out, rows, triton=triton.__version__)


if __name__ == "__main__":
    main()
