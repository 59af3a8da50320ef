"""Finding the noise in log mel spectra ``(batch, frames, channels)``, and taking it out."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from union_torch.functional.features import frame_mask, masked_quantile

_PAUSE_SHARE = 0.25


def smooth(values: Tensor, mask: Tensor, frames: int) -> Tensor:
    """The moving average of ``(batch, frames, channels)`` over an odd number of frames, leaving out the padding."""
    total, count = (
        avg_pool1d(part.mT, frames, 1, frames // 2).mT
        for part in (torch.where(mask[..., None], values, 0), mask[..., None].to(values.dtype))
    )
    return total / count.clamp_min(1 / frames)


def pauses(log_mel: Tensor, lengths: Tensor) -> Tensor:
    """The frames that hold the least speech, wherever they lie, as a mask ``(batch, frames)``.

    Speech lifts most channels above their floor at once. A narrow noise lifts only a few, so the median over the
    channels ignores it, and the frames that are chosen are a fair sample of it.
    """
    mask = frame_mask(lengths, log_mel.shape[1])
    lift = (log_mel - masked_quantile(log_mel, mask, 0.2)).detach().quantile(0.5, dim=-1, keepdim=True)
    lift = smooth(lift, mask, 5)
    return mask & (lift <= masked_quantile(lift, mask, _PAUSE_SHARE))[..., 0]


def is_steady(log_mel: Tensor, lengths: Tensor) -> Tensor:
    """Whether each recording's power and mean log power both stay within a range that no speech would."""
    mask = frame_mask(lengths, log_mel.shape[1])
    contours = smooth(torch.stack([log_mel.logsumexp(-1), log_mel.mean(-1)], -1), mask, 7)
    highest, lowest = (torch.where(mask[..., None], sign * contours, -math.inf).amax(1) for sign in (1, -1))
    power_db, mean_db = ((highest + lowest) * 10 / math.log(10)).unbind(-1)
    return (power_db < 9) & (mean_db < 3)  # In a rumble, the power rests on few channels and wanders more.


def is_stationary(log_mel: Tensor, lengths: Tensor, limit_db: float) -> Tensor:
    """Whether every fifth of the channels rises less than ``limit_db`` above its median, and falls not much further.

    Hiss, hum and rumble stay within 3 dB over 11 frames. Speech does not, even in noise that is 5 dB louder.
    """
    mask = frame_mask(lengths, log_mel.shape[1])
    bands = torch.stack([part.mean(-1) for part in log_mel.tensor_split(min(5, log_mel.shape[2]), -1)], -1)
    bands = smooth(bands, mask, 11)
    mask = frame_mask(lengths - 3, log_mel.shape[1]) & (torch.arange(log_mel.shape[1], device=mask.device) >= 3)
    rises = torch.where(mask[..., None], bands - masked_quantile(bands, mask, 0.5), 0)
    return rises.maximum(-rises / 1.5).amax((1, 2)) * 10 / math.log(10) < limit_db


def subtract_spectrum(log_mel: Tensor, noise: Tensor, factor: float, floor: float) -> Tensor:
    """Subtract ``factor`` times the noise's power, keeping at least ``floor`` of the noisy power."""
    return log_mel + (1 - factor * (noise - log_mel).clamp_max(20).exp()).clamp_min(floor).log()


def wiener_filter(log_mel: Tensor, noise: Tensor, memory: float, floor: float) -> Tensor:
    """Apply the Wiener gain, with the prior SNR estimated from the frame before (decision-directed)."""
    ratios = (log_mel - noise).clamp_max(40).exp()
    gains, previous = [], (ratios[:, 0] - 1).clamp_min(0)
    for ratio in ratios.unbind(1):
        prior = memory * previous + (1 - memory) * (ratio - 1).clamp_min(0)
        gains.append((prior / (1 + prior)).square().clamp_min(floor))
        previous = gains[-1] * ratio
    return log_mel + torch.stack(gains, 1).log()


def local_snr(log_mel: Tensor, noise: Tensor) -> Tensor:
    """The log of the speech's power over the noise's, taking the speech as whatever exceeds the noise."""
    return (log_mel - noise).clamp(1e-3, 40).expm1().log()
