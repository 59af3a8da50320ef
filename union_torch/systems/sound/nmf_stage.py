"""Separating speech from one other sound by non-negative matrix factorisation (NMF)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.data.audio import read_audio
from union_torch.functional.factorization import nmf
from union_torch.systems.sound import built_in
from union_torch.systems.sound.stages import SpectralStage

_KNOWN_BASES, _NOISE_SECONDS = 30, 30


class NMFSeparation(SpectralStage):
    """Explains each channel by built-in bases of speech and by some of noise, and keeps the speech's share.

    Args:
        sample_rate: In Hz.
        noise: A recording of the noise alone, to learn its bases from.
        free_bases: Without one, so many are learnt from each channel itself.
        iterations: Of the updates.
    """

    argument, frame_seconds, overlap = "a recording of the noise", 0.064, 4
    bases: Tensor

    def __init__(
        self, sample_rate: int, noise: str | None = None, *, free_bases: int = 8, iterations: int = 30
    ) -> None:
        super().__init__(sample_rate)
        speech = built_in.weights("speech-bases")["bases"].float()[: self.frame_length // 2 + 1]
        self.speech_bases, self.free_bases, self.iterations = speech.shape[1], free_bases * (noise is None), iterations
        if noise is not None:
            sound = torch.tensor(read_audio(noise, sample_rate)[0][: _NOISE_SECONDS * sample_rate])
            if not sound.any():
                raise ValueError(f"the noise {noise} is silent")
            speech = torch.cat(
                [speech, learn_bases(self.analyse(sound[None])[0, : len(speech)].abs(), _KNOWN_BASES)], 1
            )
        self.register_buffer("bases", speech / (speech.sum(0) + 1e-12), persistent=False)

    def treat(self, spectra: Tensor, present: Tensor, waveforms: Tensor, lengths: Tensor) -> Tensor:
        values, known = spectra.detach()[:, :, : len(self.bases)].abs(), self.bases.shape[1]
        free = _random(len(self.bases), self.free_bases).to(values) * (values.sum(-1, keepdim=True) + 1e-12)
        bases = torch.cat([self.bases.to(values).expand(*values.shape[:-1], -1), free / free.sum(-2, keepdim=True)], -1)
        start = (values.sum(-2, keepdim=True) / bases.shape[-1]).expand(-1, -1, bases.shape[-1], -1)
        bases, activations = nmf(values, bases, start, self.iterations, known)
        speech = bases[..., : self.speech_bases] @ activations[..., : self.speech_bases, :]
        shares = speech / (bases @ activations + 1e-12)
        return spectra * pad(shares, (0, 0, 0, spectra.shape[-2] - shares.shape[-2]), "replicate")


def learn_bases(magnitudes: Tensor, count: int, iterations: int = 50) -> Tensor:
    """From ``(bins, frames)``."""
    return nmf(
        magnitudes / magnitudes.mean(), _random(len(magnitudes), count), _random(count, magnitudes.shape[1]), iterations
    )[0]


def _random(*shape: int) -> Tensor:
    return 0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
