"""Finding the noise in log mel spectra ``(batch, frames, channels)``, and taking it out."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from union_torch.functional.features import frame_mask, masked_quantile, quantile
from union_torch.kernels import backends, wiener
from union_torch.kernels.reference import wiener as reference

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
    return _pauses(log_mel, lengths, 0.2, 5, _PAUSE_SHARE)


def _pauses(log_mel: Tensor, lengths: Tensor, floor: float, smoothing: int, share: float) -> Tensor:
    mask = frame_mask(lengths, log_mel.shape[1])
    lift = quantile((log_mel - masked_quantile(log_mel, mask, floor)).detach(), 0.5)
    lift = smooth(lift, mask, smoothing)
    return mask & (lift <= masked_quantile(lift, mask, share))[..., 0]


def running_minimum(values: Tensor, frames: int) -> Tensor:
    """The least of each frame and those before it, ``frames`` in all. Each pass doubles the span."""
    span = 1
    while span < min(frames, values.shape[1]):
        step = min(span, frames - span)
        values, span = torch.cat([values[:, :step], values[:, step:].minimum(values[:, :-step])], 1), span + step
    return values


def tracked_minimum(log_mel: Tensor, smoothing: int, window: int) -> Tensor:
    """Minimum statistics (Virtanen, Singh and Raj 2013, 4.4.3), which looks only back and lies below the noise's mean.

    It is the least, over ``window`` frames, of the power averaged over ``smoothing`` frames. A moving average takes
    the place of the book's recursion, so that nothing older counts and a stream can be taken up anywhere.
    """
    power, frames = pad(log_mel.clamp_max(80).exp(), (0, 0, smoothing - 1, 0)), log_mel.shape[1]
    counts = torch.arange(1, frames + 1, device=log_mel.device).clamp_max(smoothing)[:, None]
    return running_minimum(power.unfold(1, frames, 1).sum(1).mT / counts, window).log()


def subtract_spectrum(log_mel: Tensor, noise: Tensor, factor: float, floor: float) -> Tensor:
    """Subtract ``factor`` times the noise's power, keeping at least ``floor`` of the noisy power."""
    return log_mel + (1 - factor * (noise - log_mel).clamp_max(20).exp()).clamp_min(floor).log()


def wiener_filter(log_mel: Tensor, noise: Tensor, memory: float, floor: float, backend: str | None = None) -> Tensor:
    """Apply the Wiener gain, with the prior SNR estimated from the frame before (decision-directed)."""
    ratios = (log_mel - noise).clamp_max(40).exp()
    plain = ratios.dim() == 3 and ratios.element_size() >= 4 and not ratios.requires_grad
    if not plain or (backend := backends.choose(backend, ratios)) == "reference":
        return log_mel + reference.wiener_gains(ratios, memory, floor).log()
    return log_mel + backends.call(wiener.wiener_gains, ratios, memory, floor, backend).log()


def local_snr(log_mel: Tensor, noise: Tensor) -> Tensor:
    """The log of the speech's power over the noise's, taking the speech as whatever exceeds the noise."""
    return (log_mel - noise).clamp(1e-3, 40).expm1().log()
