"""What an enhancer took out of one recording."""

import torch

from union_torch.evaluation.views import Removal
from union_torch.systems import Enhancer
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.inputs import Audio

_MAX_MINUTES = 60


def inspect_removal(enhancer: Enhancer, audio: Audio, sample_rate: int | None, channel: int | None) -> Removal:
    (before,), rate = SignalChain(enhancer, ()).read(audio, sample_rate, channel), enhancer.sample_rate
    if len(before) > 60 * _MAX_MINUTES * rate:
        raise ValueError(f"inspect takes up to {_MAX_MINUTES} minutes, not {len(before) / rate / 60:.1f}")
    after, front_end = enhancer.enhance(before, rate), enhancer.front_end
    spectra = (
        front_end.log_mel(torch.tensor(x, device=enhancer.device))[0].numpy(force=True)
        for x in (before, after, before - after)
    )
    share = 1 - after.var() / before.var() if before.var() else 0
    return Removal(
        f"{max(0, share):.0%} of the power was removed",
        len(before) / rate,
        front_end.channel_hz.numpy(force=True),
        *spectra,
    )
