"""The signal stages that are made of the enhancer."""

import copy
from functools import cache

import torch
from torch import Tensor

from union_torch.systems.enhancement.enhancer import Enhancer
from union_torch.systems.model.file import BUILT_IN, read_model
from union_torch.systems.sound.room_stages import MaskedMVDR
from union_torch.systems.sound.stages import SignalStage


class UnionStage(SignalStage):
    """An enhancer as a signal stage. It is the built-in one unless another is given."""

    def __init__(self, sample_rate: int, enhancer: Enhancer | None = None) -> None:
        super().__init__(sample_rate)
        self.enhancer = enhancer or copy.deepcopy(_built_in())

    def forward(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return self.enhancer(waveforms, lengths, sample_rate=self.sample_rate)
        with torch.inference_mode():
            enhanced = self.enhancer(waveforms, lengths, sample_rate=self.sample_rate)
        return enhanced.clone()  # What is made in inference mode cannot be used with gradients later.


class UnionMVDR(MaskedMVDR):
    """MVDR whose mask is the share of each cell that the enhancer keeps."""

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate)
        self.union = UnionStage(sample_rate)
        # A mask need not be good enough to listen to, so it is wanted in wide noise too.
        self.union.enhancer.config = self.union.enhancer.config.unchecked({"filter.least_depth": 0.0})

    def mask(self, heard: Tensor, lengths: Tensor, shape: torch.Size) -> Tensor:
        before, after = self.analyse(torch.stack([heard, self.union(heard, lengths)])).abs()
        return (after / (before + 1e-10)).clamp_max(1).square()


@cache
def _built_in() -> Enhancer:
    return Enhancer.restore(*read_model(BUILT_IN["speech-enhancer"])).eval().requires_grad_(False)
