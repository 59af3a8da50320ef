"""What a system asks of an acoustic model, and the making of ours from a config."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from torch import Tensor

from union_torch.config import Config
from union_torch.nn import DiagonalGMM, Evidence, PhoneNetwork
from union_torch.nn.networks import BandNetworks
from union_torch.registry import roles

MAX_PARAMETERS = 250_000_000


@runtime_checkable
class AcousticModel(Protocol):
    """A module that scores each stream of the features for each class.

    A registered one is made as ``Class(config, classes, streams)``, where ``streams`` are the sizes of the consecutive
    streams of the features. ``train`` fits its parameters by gradients, so its config needs ``gradient.epochs``.
    """

    def evidence(self, features: Tensor, lengths: Tensor) -> Evidence:
        """Each stream's log-likelihood under each class, for padded features ``(batch, frames, D)``."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of clean features, each ``(1, D)``. They shape the density of a corrupt stream."""


def make_gmm(config: Config, classes: int, streams: Sequence[int]) -> DiagonalGMM:
    check_size(classes * config.model.gaussians * 2 * sum(streams))
    return DiagonalGMM(classes, config.model.gaussians, streams, per_stream=config.model.mixtures == "per-stream")


def make_band_networks(config: Config, classes: int, streams: Sequence[int]) -> BandNetworks:
    model = config.model
    if config.task != "words":
        raise ValueError("model.kind network is for words")
    weights = model.hidden * (
        sum(streams) * (model.context + 1) + len(streams) * (model.hidden * model.layers + classes)
    )
    check_size(weights + classes * model.gaussians * 2 * sum(streams))
    return BandNetworks(
        classes, streams, model.gaussians, model.hidden, model.layers, model.context, config.gradient.dropout
    )


def make_phone_network(config: Config, classes: int, streams: Sequence[int]) -> PhoneNetwork:
    model, front_end, settings = config.model, config.front_end, config.phone_network
    changed = front_end.deltas or front_end.learn_filters or front_end.subtract_mean or front_end.normalize_level
    if config.kind != "phones" or front_end.kind != roles.PHONE_NETWORK_FRONT_END or changed or len(streams) != 1:
        raise ValueError(
            "model.kind phone-network needs the units and the kind of front end that the preset phones has"
        )
    check_size(4 * model.hidden * (model.hidden * (model.layers + 1) + 2 * streams[0]) + 100 * classes)
    return PhoneNetwork(classes, streams[0], settings.bands, model.hidden, model.layers, settings.union)


def check_size(parameters: int) -> None:
    """A model's size is known from its config, so one past the limit is refused before any of it is held."""
    if parameters > MAX_PARAMETERS:
        raise ValueError(f"the model would have about {parameters:,} parameters; the limit is {MAX_PARAMETERS:,}")
