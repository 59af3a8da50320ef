"""The learned mask, on the frames and channels of whoever asks."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.functional.features import frame_count, project
from union_torch.nn.mask_network import MaskNetwork
from union_torch.systems.sound import built_in, low_band

TOP_HZ = low_band.BINS * low_band.BIN_HZ


def speech_log_odds(waveforms: Tensor, lengths: Tensor, rate: int, centres: Tensor, hz: Tensor) -> Tensor:
    """The log-odds that speech dominates, ``(batch, frames, frequencies)``. Above 4 kHz they are those at 4 kHz.

    Args:
        waveforms: ``(batch, samples)``.
        lengths: Samples in each.
        rate: Theirs.
        centres: The sample in the middle of each frame that is wanted.
        hz: The frequencies that are wanted.
    """
    hop, network = low_band.hop_length(rate), _network(waveforms.device)
    power = low_band.low_power(pad(waveforms.float(), (0, max(0, 2 * hop - waveforms.shape[1]))), rate)
    frames = frame_count(lengths, 2 * hop, hop).clamp_min(1)
    log_odds = network(power, frames).float()
    places = (centres / hop - 1).clamp_min(0).minimum(frames[:, None] - 1)[..., None]
    below, above = (log_odds.take_along_dim(index.long(), 1) for index in (places.floor(), places.ceil()))
    near = network.filters[(hz / low_band.BIN_HZ).round().long().clamp(1, low_band.BINS - 1)]
    return project(below.lerp(above, places.frac().float()), (near / near.sum(1, keepdim=True)).T).to(waveforms.dtype)


def make_network() -> MaskNetwork:
    return MaskNetwork(low_band.low_filters(torch.device("cpu")), low_band.BIN_HZ)


@cache
def _network(device: torch.device) -> MaskNetwork:
    return built_in.trained(make_network, "speech-mask", device)
