"""Keeping the sizes of a module's streams in its ``state_dict``, where the shapes of its tensors do not show them."""

from typing import Any

import torch
from torch import Tensor, nn

SIZES_KEY = "_extra_state"  # Torch's name for it.


class SizedByStreams(nn.Module):
    """A module that refuses the state of other ``streams``."""

    streams: Any

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.streams or [], dtype=torch.long, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """There is nothing to set, since the sizes are the constructor's."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A system leaves the sizes to its config, and state that an earlier release stored has none.
        stored = state_dict.setdefault(prefix + SIZES_KEY, self.get_extra_state()).tolist()
        if stored and self.streams and stored != self.streams:
            raise RuntimeError(
                f"the state_dict of {prefix[:-1] or type(self).__name__} is for streams of the sizes {stored}, "
                f"but the module was made with {self.streams}"
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)
