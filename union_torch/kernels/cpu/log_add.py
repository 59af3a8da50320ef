"""PMC's means for a batch of noises, with Gaussians along the vector. Its reference is ``log_add_means``.

Only a CPU has it. There the same sums in torch take ten times as long, as their temporaries leave the cache.
"""

import numpy as np
from torch import Tensor

from union_torch.kernels.cpu import threads
from union_torch.kernels.cpu.compiler import vectorised
from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.vector import Array, Buffer, Index, fma, loop, minimum, vectors, when


def forward(means: Tensor, noise: Tensor, shifts: Tensor, transform: Tensor, inverse: Tensor) -> Tensor:
    """``means (gaussians, kinds, S)``, ``noise (batch, channels)``, and ``shifts (batch, S)`` for the static means."""
    result, reach = means.new_empty(len(noise), *means.shape), transform.numpy() != 0
    spans = np.stack([reach.argmax(1), reach.shape[1] - reach[:, ::-1].argmax(1)], 1).ravel()
    speech = means @ inverse.T
    arrays = [tensor.contiguous().numpy().reshape(-1) for tensor in (means, speech, noise, shifts, transform, result)]
    sizes, parts = (*noise.shape, *means.shape), threads.split(len(means), result.numel() // 8, multiple=16)
    threads.run(vectorised(_forward, means.dtype), [(*arrays, spans, *sizes, *part) for part in parts])
    return result


def _forward(
    means: Array, speech: Array, noise: Array, shifts: Array, transform: Array, result: Array, spans: Array,
    batch: Index, channels: Index, gaussians: Index, kinds: Index, size: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    width, total = kinds * size, Buffer.allocate(1)
    clean, noisy = Buffer.allocate(width), Buffer.allocate(width)
    log_mel, changes = Buffer.allocate(kinds * channels), Buffer.allocate(kinds * channels)
    for first, rows in vectors(start, stop):
        clean.read_rows(means + first * width, width, rows, width)
        log_mel.read_rows(speech + first * kinds * channels, kinds * channels, rows, kinds * channels)
        for item in loop(0, batch):
            for channel in loop(0, channels):
                excess = noise[item * channels + channel] - log_mel[channel]
                bounded = minimum(excess, 80.0)
                over = exp(bounded)
                changes[channel], share = log(over + 1.0) + (excess - bounded), over / (over + 1.0)
                for kind in loop(1, kinds):
                    changes[kind * channels + channel] = -share * log_mel[kind * channels + channel]
            for kind in loop(0, kinds):
                for row in loop(0, size):
                    total[0] = clean[kind * size + row]
                    with when(kind < 1):
                        total[0] += shifts[item * size + row]
                    for channel in loop(spans[2 * row], spans[2 * row + 1]):
                        total[0] = fma(
                            transform[row * channels + channel], changes[kind * channels + channel], total[0]
                        )
                    noisy[kind * size + row] = total[0]
            noisy.write_rows(result + (item * gaussians + first) * width, width, rows, width)
