"""Buffers whose shapes ``fit`` chooses."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class FittedBuffers(nn.Module):
    """Its buffers take the shapes of what is loaded, and stay in float32 when a network is cast to half precision.

    Half precision holds neither a pressure of 101,325 nor the difference between two sensors that nearly agree.
    """

    def derived(self) -> dict[str, Tensor]:
        """Buffers that follow from the others, and are not stored."""
        return {}

    def assign(self, **buffers: Tensor) -> Self:
        for name, value in buffers.items():
            setattr(self, name, value.to(getattr(self, name)).contiguous())
        self._derive()
        return self

    def _derive(self) -> None:
        like = next(self.buffers())
        with torch.inference_mode(False), torch.device("cpu"):
            tables = {} if like.is_meta else self.derived()
            for name, value in tables.items():
                self.register_buffer(name, value.to(like), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return tensor.to(converted.device) if converted.dtype in (torch.float16, torch.bfloat16) else converted

        return super()._apply(convert, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            stored = state_dict.get(prefix + name, buffer)
            if stored.shape != buffer.shape:
                with torch.inference_mode(False):
                    setattr(self, name, buffer.new_empty(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._derive()
