"""A small network that tells which cells of a spectrum the speech dominates."""

import torch
from torch import Tensor, nn

from union_torch.functional.cues import flatness, harmonicity
from union_torch.functional.features import frame_mask, masked_mean, masked_quantile, project, quantile
from union_torch.nn.blocks import Block

_CUES, _WIDTH, _LAYERS = 5, 128, 6


class MaskNetwork(nn.Module):
    """Maps power spectra of any gain, ``(batch, frames, bins)``, to the log-odds that speech dominates each channel.

    Args:
        filters: The channels, ``(bins, channels)``.
        bin_hz: The distance between bins.
    """

    filters: Tensor

    def __init__(self, filters: Tensor, bin_hz: float) -> None:
        super().__init__()
        self.bin_hz, channels = bin_hz, filters.shape[1]
        self.register_buffer("filters", filters.clone(), persistent=False)
        self.entry, self.whole = nn.Linear(_CUES * channels, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.blocks = nn.ModuleList(Block(_WIDTH) for _ in range(_LAYERS))
        self.output = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * channels))
        self.own = nn.Parameter(torch.zeros(_CUES, channels))

    def forward(self, power: Tensor, lengths: Tensor) -> Tensor:
        present = frame_mask(lengths, power.shape[1])
        cues = self._cues(power, present)
        steps = self.entry(cues.flatten(2))
        for index, block in enumerate(self.blocks):
            steps = block(steps, present[..., None])
            if index == _LAYERS // 3:  # What the noise is like shows in the recording as a whole.
                steps = steps + self.whole(masked_mean(steps.relu(), present))
        # The trunk says how far each cell's own level counts, which keeps the mask as sharp as the spectrum.
        bias, slopes = self.output(steps).unflatten(-1, (3, -1)).tensor_split([1], -2)
        return bias[..., 0, :] + (slopes * cues[..., :2, :]).sum(-2) + (self.own * cues).sum(-2)

    def _cues(self, power: Tensor, present: Tensor) -> Tensor:
        """Each cell against the recording's level, and its channel's floor and peaks; then its fine structure."""
        log_mel = (project(power, self.filters) + 1e-20).log()
        peaks = masked_quantile(log_mel, present, 0.9)
        level = quantile(peaks, 0.5)
        log_mel, peaks = log_mel.maximum(level - 12), peaks.maximum(level - 12)
        levels = log_mel - level + 2, log_mel - masked_quantile(log_mel, present, 0.2) - 1, log_mel - peaks + 2
        fine = 3 * harmonicity(power, self.filters, self.bin_hz), 3 * flatness(power, self.filters).clamp_min(-4)
        return torch.stack([*levels, *fine], -2).clamp(-12, 12) / 3
