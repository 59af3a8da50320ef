"""How the inner loop of a Triton kernel loads from memory on an NVIDIA GPU, from its machine code.

The inner loop is the one with the most arithmetic among those that hold no other.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import triton

ARITHMETIC = ("FADD", "FMUL", "FFMA")
_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(?:@!?\w+\s+)?(\w+)(\S*)\s*(.*?)\s*;")
_PATTERNS = ("uniform", "coalesced", "scattered")


class Instruction(NamedTuple):
    name: str
    suffixes: str
    source: str


def run_tool(tool, binary: bytes, *options: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary)
        return subprocess.run([tool.path, *options, path], text=True, capture_output=True, check=True).stdout


@cache
def _function_at(path: str, line: int) -> str:
    """The assembler gives a load the line of whatever uses it, so only its function can be relied on."""
    names = re.findall(r"^def (\w+)", "\n".join(Path(path).read_text().splitlines()[:line]), re.MULTILINE)
    return f"{Path(path).name}:{''.join(names[-1:])}"


def inner_loop(binary: bytes) -> list[Instruction]:
    """Or the whole kernel, if no loop has any arithmetic."""
    code, labels, loops, source = [], {}, [], ""
    for line in run_tool(triton.knobs.nvidia.nvdisasm, binary, "--print-code", "--print-line-info").splitlines():
        if place := re.search(r'## File "(.*?)", line (\d+)', line):
            source = _function_at(place[1], int(place[2]))
        elif line.startswith(".L_"):
            labels[line.rstrip(":")] = len(code)
        elif found := _INSTRUCTION.match(line):
            code.append(Instruction(found[1], found[2], source))
            if found[1] == "BRA" and (target := re.search(r"\.L_\w+", found[3])) and target[0] in labels:
                loops.append(range(labels[target[0]], len(code)))
    work = {loop: sum(code[at].name in ARITHMETIC for at in loop) for loop in loops}
    busy = [loop for loop in loops if work[loop]]
    # A loop is passed over for one inside it only if that has much of its work.
    inner = [a for a in busy if not any(b != a and b[0] in a and b[-1] in a and 4 * work[b] > work[a] for b in busy)]
    return [code[at] for at in max(inner, key=work.get)] if inner else code


def count_loads(binary: bytes, patterns: Mapping[str, str]) -> dict[str, int]:
    """``patterns`` says how the lanes' addresses lie for the loads of each function."""
    kinds = [patterns.get(one.source, "scattered") for one in inner_loop(binary) if one.name in ("LDG", "LDGSTS")]
    return {f"{kind}_loads": kinds.count(kind) for kind in _PATTERNS}


@contextmanager
def watching_loads() -> Iterator[dict[str, str]]:
    """Under Triton's interpreter, note for each function that loads the worst way in which its addresses lie."""
    from triton.runtime.interpreter import InterpreterBuilder

    patterns, load = {}, InterpreterBuilder.create_masked_load

    def watched(builder, pointers, mask, *rest):
        frame = sys._getframe()
        while "union_torch" not in frame.f_code.co_filename or "site-packages/triton" in frame.f_code.co_filename:
            frame = frame.f_back
        source = _function_at(frame.f_code.co_filename, frame.f_lineno)
        found = _pattern(pointers.data.astype(np.int64), mask.data, pointers.get_element_ty().primitive_bitwidth // 8)
        patterns[source] = max(patterns.get(source, "uniform"), found, key=_PATTERNS.index)
        return load(builder, pointers, mask, *rest)

    with mock.patch.object(InterpreterBuilder, "create_masked_load", watched):
        yield patterns


def _pattern(addresses: np.ndarray, mask: np.ndarray, size: int) -> str:
    """Triton lays the lanes along whichever axis is consecutive, and gives each lane up to 16 bytes of it."""
    mask = np.broadcast_to(mask, addresses.shape).astype(bool)
    if addresses.ndim == 3:  # Each thread takes the first axis in turn.
        addresses, mask = addresses[0], mask[0]
    live = addresses[mask]
    if not live.size or np.ptp(live) < 16:
        return "uniform"
    places = np.where(mask, addresses, np.nan)
    steps = (np.diff(places, axis=axis) for axis in range(places.ndim))
    along = any((own == size).any() and np.isin(own[~np.isnan(own)], (0, size)).all() for own in steps)
    return "coalesced" if along else "scattered"
