"""Running signal stages from one file into another."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from union_torch._files import PathLike
from union_torch._torch_state import standard_torch
from union_torch.data.audio import checked
from union_torch.data.decoders import decode
from union_torch.data.sources import Source, source_name
from union_torch.data.writing import check_audio_name, write_blocks
from union_torch.registry import roles
from union_torch.systems.enhancement.enhancer import Enhancer
from union_torch.systems.enhancement.stages import UnionStage
from union_torch.systems.sound.chain import apply_stage
from union_torch.systems.sound.crossfade import in_windows
from union_torch.systems.sound.stages import make_stages


@standard_torch(grad=False)
def enhance_file(source: Source, out: PathLike, enhancer: Enhancer, stages: Sequence[str] = (roles.ENHANCER,)) -> None:
    """Keeps the rate and the length, and holds only a few seconds at a time."""
    check_audio_name(out)
    blocks = checked(decode(source), None, source_name(source))
    (rate, first), bits = next(blocks), 16
    modules = [
        (name, UnionStage(rate, enhancer) if name == roles.ENHANCER else stage.to(enhancer.device))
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
