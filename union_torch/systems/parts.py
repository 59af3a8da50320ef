"""Making a system's modules from its config."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict

from union_torch import nn
from union_torch._names import look_up
from union_torch.config import Config, FrontEndConfig
from union_torch.nn.networks import BandNetworks

FRONT_ENDS = {
    "subband-mfcc": nn.SubbandMFCC,
    "fullband-mfcc": nn.FullbandMFCC,
    "frequency-filtered": nn.FrequencyFiltered,
    "subband-mfcc-and-filtered": nn.SubbandMFCCAndFiltered,
    "log-mel": nn.LogMel,
}
MAX_PARAMETERS = 250_000_000


def make_front_end(config: FrontEndConfig) -> nn.FrontEnd:
    settings = {name: value for name, value in asdict(config).items() if value is not None}
    kind = look_up("front end", settings.pop("kind"), FRONT_ENDS)
    for name in settings.keys() - inspect.signature(kind).parameters - inspect.signature(nn.FrontEnd).parameters.keys():
        raise ValueError(f"front_end.{name} does not apply to {config.kind}; set it to null")
    return kind(**settings)


def make_gmm(config: Config, classes: int, streams: Sequence[int]) -> nn.DiagonalGMM:
    return nn.DiagonalGMM(classes, config.model.gaussians, streams, per_stream=config.model.mixtures == "per-stream")


def make_acoustic_model(
    config: Config, classes: int, streams: Sequence[int], copies: int
) -> nn.DiagonalGMM | BandNetworks:
    """Make the model, unless ``copies`` of it would be past the limit. The size is known before anything is held."""
    model = config.model
    size = classes * model.gaussians * 2 * sum(streams) * copies
    if model.kind == "network":
        size += model.hidden * (
            sum(streams) * (model.context + 1) + len(streams) * (model.hidden * model.layers + classes)
        )
    if size > MAX_PARAMETERS:
        raise ValueError(f"the model would have about {size:,} parameters; the limit is {MAX_PARAMETERS:,}")
    if model.kind == "gmm":
        return make_gmm(config, classes, streams)
    if config.task != "words" or copies > 1:
        raise ValueError("model.kind network is for words, in one environment")
    return BandNetworks(
        classes, streams, model.gaussians, model.hidden, model.layers, model.context, config.gradient.dropout
    )
