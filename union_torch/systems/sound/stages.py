"""Signal stages: from waveforms to waveforms, before any features are made."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch import registry
from union_torch.functional._checks import compute_dtype, resolve_lengths
from union_torch.functional.features import frame_mask, without_autocast
from union_torch.registry import roles


class SignalStage(nn.Module):
    """The base of the stages that run before the front end, such as a filter or a beamformer.

    Args:
        sample_rate: That of the waveforms which it will be given, in Hz.

    Attributes:
        argument: What may follow a colon in its name, if anything. It is then given after the rate.
        joins: Whether it makes one channel of several.
        precedes_joining: Whether it does best on all the microphones, so that ``channel="beamform"`` comes after it.
        separates: Whether its channels are different talkers, which a model cannot be given together.
        windowed: Whether several channels go through it a few seconds at a time, so that memory does not grow. It
            must then not change its input in place.
    """

    argument: ClassVar[str] = ""
    joins: ClassVar[bool] = False
    precedes_joining: ClassVar[bool] = False
    separates: ClassVar[bool] = False
    windowed: ClassVar[bool] = False

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        self.sample_rate = sample_rate

    def forward(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """Map padded ``(batch, channels, samples)`` to as many samples, in any number of channels."""
        raise NotImplementedError


class SpectralStage(SignalStage):
    """A stage that works on short-time spectra, in ``treat``. Its frames last ``frame_seconds`` at any rate."""

    frame_seconds, overlap = 0.032, 4

    def __init__(self, sample_rate: int) -> None:
        super().__init__(sample_rate)
        self.hop_length = max(1, round(self.frame_seconds * sample_rate / self.overlap))
        self.frame_length = self.overlap * self.hop_length

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        if waveforms.dim() != 3:
            raise ValueError(f"waveforms must be (batch, channels, samples), not {tuple(waveforms.shape)}")
        samples, dtype = waveforms.shape[-1], compute_dtype(waveforms=waveforms)
        lengths = resolve_lengths(lengths, waveforms.shape[:1], samples, waveforms.device)
        inside = frame_mask(lengths, samples)[:, None]
        with without_autocast(waveforms.device):
            heard = waveforms.to(dtype).where(inside, 0)
            gain = heard.detach().abs().sum((1, 2), keepdim=True) / lengths[:, None, None].clamp_min(1) + 1e-30
            spectra = self.analyse(heard := heard / gain)
            present = frame_mask((lengths + self.frame_length // 2) // self.hop_length + 1, spectra.shape[-1])
            result = self.treat(spectra, present, heard, lengths)
            sound = torch.istft(result.flatten(0, 1), *self._framing(heard), length=samples + self.frame_length)
            return (sound.unflatten(0, result.shape[:2])[..., :samples] * gain * inside).to(waveforms.dtype)

    def treat(self, spectra: Tensor, present: Tensor, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """Map ``(batch, channels, bins, frames)`` to the like. ``present (batch, frames)`` is False in the padding."""
        raise NotImplementedError

    def analyse(self, waveforms: Tensor) -> Tensor:
        """The spectra ``(..., bins, frames)`` of any sound. Frame t is centred on sample t times the hop."""
        rows = pad(waveforms, (0, self.frame_length)).flatten(0, -2)
        spectra = torch.stft(rows, *self._framing(waveforms), pad_mode="constant", return_complex=True)
        return spectra.unflatten(0, waveforms.shape[:-1])

    def _framing(self, like: Tensor) -> tuple[int, int, int, Tensor]:
        window = torch.hann_window(self.frame_length, dtype=like.dtype, device=like.device)
        return self.frame_length, self.hop_length, self.frame_length, window


def stage_names(stages: Sequence[str] | str) -> list[str]:
    names = (name.strip() for name in (stages.split(",") if isinstance(stages, str) else stages))
    return [name for name in names if name not in ("", roles.NONE)]


def stage_is(spec: str, trait: str) -> bool:
    """Whether the stage that a spec names has one of the attributes of ``SignalStage``, such as ``joins``."""
    return getattr(registry.signal_stages[spec.partition(":")[0]].factory, trait, False)


def make_stages(specs: Sequence[str], sample_rate: int) -> list[tuple[str, nn.Module]]:
    """From ``NAME`` or ``NAME:ARGUMENT``. An order that makes no sense is refused."""
    stages, joined = [], None
    for spec in specs:
        name, colon, argument = spec.partition(":")
        entry = registry.signal_stages[name]
        if colon and not getattr(entry.factory, "argument", ""):
            raise ValueError(f"the signal stage {name} takes no argument")
        stage = entry.build(sample_rate, argument) if colon else entry.build(sample_rate)
        stages.append((spec, stage.eval()))
        if joined and (stage_is(name, "joins") or stage_is(name, "separates")):
            raise ValueError(f"the signal stage {name} needs several microphones, and {joined} has joined them already")
        joined = name if stage_is(name, "joins") else joined
    return stages
