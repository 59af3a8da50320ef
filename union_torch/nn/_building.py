"""Building modules whose constructors must look at the values that they compute."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

_Arguments = ParamSpec("_Arguments")
_Module = TypeVar("_Module", bound=nn.Module)


def built_on_cpu(
    init: Callable[Concatenate[_Module, _Arguments], None],
) -> Callable[Concatenate[_Module, _Arguments], None]:
    """Run a constructor on the CPU, then move the module to torch's default device.

    If that is the meta device, the buffers that no ``state_dict`` holds come back when one is loaded.
    """

    @wraps(init)
    def build(module: _Module, /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> None:
        device = torch.empty(0).device
        if device.type == "cpu":
            init(module, *arguments, **keywords)
            return
        with torch.device("cpu"):
            init(module, *arguments, **keywords)
        if device.type == "meta":
            stored = module.state_dict()
            unstored = {name: value for name, value in module.named_buffers() if name not in stored}
            module.register_load_state_dict_post_hook(partial(_restore, unstored))
        module.to(device)

    return build


def _restore(buffers: dict[str, Tensor], module: nn.Module, _: Any) -> None:
    device = next(iter(module.state_dict().values())).device
    for name, value in buffers.items():
        setattr(module, name, value.to(device, getattr(module, name).dtype))
