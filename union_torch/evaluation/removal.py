"""What an enhancer took out of one recording, and a picture of it."""

from dataclasses import dataclass

import numpy as np
import torch

from union_torch._files import PathLike
from union_torch.evaluation.pictures import save_picture
from union_torch.systems import Enhancer
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.inputs import Audio

_MAX_MINUTES = 60


@dataclass(frozen=True)
class Removal:
    """One recording before and after an enhancer, as log mel spectra ``(frames, channels)``.

    Attributes:
        title: How much of the power was removed.
        seconds: The length of the recording.
        channel_hz: The centre of each channel.
        before: The input.
        after: The output.
        removed: The difference of the two waveforms.
    """

    title: str
    seconds: float
    channel_hz: np.ndarray
    before: np.ndarray
    after: np.ndarray
    removed: np.ndarray

    def draw(self, path: PathLike) -> None:
        """Save the picture, in the format that the path's suffix names."""
        from union_torch.evaluation.plots import removal_figure

        save_picture(path, lambda: removal_figure(self))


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
