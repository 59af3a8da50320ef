"""A small network that tells which cells of a spectrum the speech dominates."""

import torch
from torch import Tensor, nn

from union_torch.functional.cues import pitch_combs, voice_cues
from union_torch.functional.features import frame_mask, masked_mean, masked_quantile, quantile
from union_torch.nn.blocks import Block

_CUES = 5
_WIDTH = 64
_LAYERS = 6


class MaskNetwork(nn.Module):
    """Maps power spectra of any gain, ``(batch, frames, bins)``, to the log-odds that speech dominates each channel.

    Args:
        filters: The channels, ``(bins, channels)``.
        bin_hz: The distance between bins.
    """

    filters: Tensor
    combs: Tensor

    def __init__(self, filters: Tensor, bin_hz: float) -> None:
        super().__init__()
        self.bin_hz = bin_hz
        channels = filters.shape[1]
        self.register_buffer("filters", filters.clone(), persistent=False)
        self.register_buffer("combs", pitch_combs(len(filters), bin_hz), persistent=False)
        self.entry = nn.Linear(_CUES * channels, _WIDTH)
        self.whole = nn.Linear(_WIDTH, _WIDTH)
        self.blocks = nn.ModuleList(Block(_WIDTH) for _ in range(_LAYERS))
        self.output = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * channels))
        self.own = nn.Parameter(torch.zeros(_CUES, channels))

    def forward(self, power: Tensor, lengths: Tensor) -> Tensor:
        present = frame_mask(lengths, power.shape[1])
        cues = _inputs(voice_cues(power, self.filters, self.combs, self.bin_hz), present)
        steps = self.entry(cues.flatten(2))
        by_step = present[..., None].to(cues.dtype)
        for index, block in enumerate(self.blocks):
            steps = block(steps, by_step)
            if index == _LAYERS // 3:  # What the noise is like shows in the recording as a whole.
                steps = steps + self.whole(masked_mean(steps.relu(), present))
        return _read_out(self.output(steps), cues, self.own)


def _inputs(cues: Tensor, present: Tensor) -> Tensor:
    """Each cell against the recording's level, and its channel's floor and peaks; then its fine structure."""
    log_mel = cues[..., 0, :]
    peaks = masked_quantile(log_mel, present, 0.9)
    level = quantile(peaks, 0.5)
    lowest = level - 12
    log_mel = log_mel.maximum(lowest)
    floors = masked_quantile(log_mel, present, 0.2)
    references = torch.stack([(level - 2).expand_as(peaks), floors + 1, peaks.maximum(lowest) - 2], -2)
    levels = (log_mel[..., None, :] - references).div_(3)
    return torch.cat([levels, cues[..., 1:, :]], -2).clamp_(-4, 4)


def _read_out(outputs: Tensor, inputs: Tensor, cue_weights: Tensor) -> Tensor:
    """The trunk says how far each cell's own level counts, which keeps the mask as sharp as the spectrum."""
    bias, slopes = outputs.unflatten(-1, (3, -1)).tensor_split([1], -2)
    return bias[..., 0, :] + (slopes * inputs[..., :2, :]).sum(-2) + (cue_weights * inputs).sum(-2)
