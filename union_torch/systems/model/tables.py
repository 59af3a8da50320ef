"""What a model has learnt beside its acoustic model: a speaker's transform, or the tables of a compensation."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from union_torch.functional.features import project
from union_torch.registry import roles

TRANSFORM = roles.SPEAKER_TRANSFORM


def transformed(features: Tensor, transform: Mapping[str, Tensor]) -> Tensor:
    """``(batch, frames, D)`` after a speaker's transform, if there is one. Each recording may have its own."""
    return project(features, transform["matrix"].mT) + transform["offset"][..., None, :] if transform else features


class Learned(nn.Module):
    """Tensors by method and name. Loading a state takes up whichever it has."""

    def of(self, method: str) -> dict[str, Tensor]:
        """Empty if the method has learnt nothing."""
        pairs = ((key.rpartition("/"), tensor) for key, tensor in self._buffers.items() if tensor is not None)
        return {name: tensor for (owner, _, name), tensor in pairs if owner == method}

    def keep(self, method: str, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(f"{method}/{name}", tensor.detach().clone().contiguous())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for key in (key for key in state_dict if key.startswith(prefix) and "/" in key):
            if not hasattr(self, name := key.removeprefix(prefix)):
                self.register_buffer(name, state_dict[key].clone())
        super()._load_from_state_dict(state_dict, prefix, *rest)
