"""Running signal stages from one file into another."""

import copy
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from union_torch._files import PathLike
from union_torch._torch_state import standard_torch
from union_torch.data.audio import checked
from union_torch.data.decoders import decode
from union_torch.data.sources import Source, source_name
from union_torch.data.writing import check_audio_name, write_blocks
from union_torch.systems.enhancer import Enhancer
from union_torch.systems.loading import BUILT_IN, load
from union_torch.systems.overlap import in_windows
from union_torch.systems.room_stages import MaskedMVDR
from union_torch.systems.signal_chain import apply_stage
from union_torch.systems.signal_stages import SignalStage, make_stages

UNION = "union"


class UnionStage(SignalStage):
    """An enhancer as a signal stage. It is the built-in one unless another is given."""

    def __init__(self, sample_rate: int, enhancer: Enhancer | None = None) -> None:
        super().__init__(sample_rate)
        self.enhancer = enhancer or copy.deepcopy(_built_in())

    def forward(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        return self.enhancer(waveforms, lengths, sample_rate=self.sample_rate)


class UnionMVDR(MaskedMVDR):
    """MVDR whose mask is the share of each cell that the enhancer keeps."""

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate)
        self.union = UnionStage(sample_rate)

    def mask(self, heard: Tensor, lengths: Tensor, shape: torch.Size) -> Tensor:
        before, after = self.analyse(torch.stack([heard, self.union(heard, lengths)])).abs()
        return (after / (before + 1e-10)).clamp_max(1).square()


@cache
def _built_in() -> Any:
    return load(BUILT_IN["speech-enhancer"]).requires_grad_(False)


@standard_torch(grad=False)
def enhance_file(source: Source, out: PathLike, enhancer: Enhancer, stages: Sequence[str] = (UNION,)) -> None:
    """Keeps the rate and the length, and holds only a few seconds at a time."""
    check_audio_name(out)
    blocks = checked(decode(source), None, source_name(source))
    (rate, first), bits = next(blocks), 16
    modules = [
        (name, UnionStage(rate, enhancer) if name == UNION else stage.to(enhancer.device))
        for name, stage in make_stages(stages, rate)
    ]

    def tensors() -> Iterator[Tensor]:
        nonlocal bits
        for block in chain([first], (block for _, block in blocks)):
            bits = 24 if (block * 2**15 % 1).any() else bits
            yield torch.tensor(np.ascontiguousarray(block.T), device=enhancer.device)[None]

    def treat(waveforms: Tensor) -> Tensor:
        for name, module in modules:
            waveforms = apply_stage(name, module, waveforms)
        return waveforms

    write_blocks(out, (part[0].T.numpy(force=True) for part in in_windows(tensors(), rate, treat)), rate, lambda: bits)
