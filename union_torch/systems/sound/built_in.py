"""The weights of the small built-in parts that serve any model: the speech detector, the mask and the NMF bases."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch
from safetensors.torch import load
from torch import Tensor, nn

from union_torch._torch_state import standard_torch

FOLDER = Path(__file__).parents[2] / "models" / "parts"
M = TypeVar("M", bound=nn.Module)


def weights(name: str) -> dict[str, Tensor]:
    return load((FOLDER / f"{name}.safetensors").read_bytes())


def trained(make: Callable[[], M], name: str, device: torch.device) -> M:
    with standard_torch(grad=False), torch.random.fork_rng(devices=[]):
        network = make()
        network.load_state_dict(weights(name))
        return network.to(device).eval().requires_grad_(False)
