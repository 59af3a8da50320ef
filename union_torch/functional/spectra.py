"""Finding the noise in log mel spectra ``(batch, frames, channels)``, and taking it out."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from union_torch.functional.features import frame_mask, masked_quantile, quantile

_FLOOR_SHARE = 0.2
_PAUSE_SHARE = 0.25
_SMOOTHING_FRAMES = 5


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
    floors = masked_quantile(log_mel, mask, _FLOOR_SHARE)
    lift = smooth(quantile((log_mel - floors).detach(), 0.5), mask, _SMOOTHING_FRAMES)
    return mask & (lift <= masked_quantile(lift, mask, _PAUSE_SHARE))[..., 0]


def running_minimum(values: Tensor, frames: int) -> Tensor:
    """The least of each frame and those before it, ``frames`` in all. Each pass doubles the span."""
    frames = min(frames, max(1, values.shape[1]))
    values = pad(values, (0, 0, frames - 1, 0), value=torch.inf)
    span = 1
    while span < frames:
        step = min(span, frames - span)
        values = values[:, step:].minimum(values[:, :-step])
        span += step
    return values


def tracked_minimum(log_mel: Tensor, smoothing: int, window: int) -> Tensor:
    """Minimum statistics (Virtanen, Singh and Raj 2013, 4.4.3), which looks only back and lies below the noise's mean.

    It is the least, over ``window`` frames, of the power averaged over ``smoothing`` frames. A moving average takes
    the place of the book's recursion, so that nothing older counts and a stream can be taken up anywhere.
    """
    power = pad(log_mel.clamp_max(80).exp(), (0, 0, smoothing - 1, 0))
    frames = log_mel.shape[1]
    counts = torch.arange(1, frames + 1, device=log_mel.device).clamp_max(smoothing)[:, None]
    return running_minimum(power.unfold(1, frames, 1).sum(1).mT / counts, window).log()


def subtract_spectrum(log_mel: Tensor, noise: Tensor, factor: float, floor: float) -> Tensor:
    """Subtract ``factor`` times the noise's power, keeping at least ``floor`` of the noisy power."""
    return log_mel + (1 - factor * (noise - log_mel).clamp_max(20).exp()).clamp_min(floor).log()


def wiener_filter(log_mel: Tensor, noise: Tensor, memory: float, floor: float) -> Tensor:
    """Apply the Wiener gain, with the prior SNR estimated from the frame before (decision-directed)."""
    ratios = (log_mel - noise).clamp_max(40).exp()
    excesses = (ratios - 1).clamp_min(0)
    previous = excesses[:, 0]
    gains = []
    for ratio, excess in zip(ratios.unbind(1), excesses.unbind(1), strict=True):
        prior = excess.lerp(previous, memory)
        gains.append((prior / (1 + prior)).square().clamp_min(floor))
        previous = gains[-1] * ratio
    return log_mel + torch.stack(gains, 1).log()


def local_snr(log_mel: Tensor, noise: Tensor) -> Tensor:
    """The log of the speech's power over the noise's, taking the speech as whatever exceeds the noise."""
    return (log_mel - noise).clamp(1e-3, 40).expm1().log()
