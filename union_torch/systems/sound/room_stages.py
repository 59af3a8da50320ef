"""The signal stages for rooms and arrays. None needs to know where the microphones are."""

import math
import warnings

import torch
from torch import Tensor

from union_torch.functional import spatial
from union_torch.functional.spectra import pauses
from union_torch.systems.sound import speech_mask
from union_torch.systems.sound.detector import SpeechDetector
from union_torch.systems.sound.stages import SpectralStage

_MAX_DELAY_SECONDS = 0.02
_UNEVEN = 1.3  # The mean square of the frames' powers over their squared mean. It is near 1 for hiss or hum.
_FAINT = 0.01  # A share of the power.


class Dereverberation(SpectralStage):
    """Weighted prediction error (WPE), which keeps every channel. The settings are those of ``wpe``.

    With more than three microphones each gets fewer ``taps``, or a short recording would be overfitted.
    """

    precedes_joining = windowed = True

    def __init__(self, sample_rate: int, *, taps: int = 16, delay: int = 3, floor: float = 1e-4) -> None:
        super().__init__(sample_rate)
        self.taps, self.delay, self.floor = taps, delay, floor

    def treat(self, spectra: Tensor, present: Tensor, waveforms: Tensor, lengths: Tensor) -> Tensor:
        taps = min(self.taps, math.ceil(3 * self.taps / spectra.shape[1]))
        return spatial.wpe(spectra, present, taps=taps, delay=self.delay, floor=self.floor, loading=1e-4)


class Beamformer(SpectralStage):
    """The base of the stages that make one channel of several. A microphone that shares no sound is left out.

    Where the channels are no array but the sides of a call, each with its own talker, they are added up.
    """

    joins = windowed = True
    frame_seconds, overlap = 0.128, 2
    minds_talkers = True
    least_peak = 5.0  # In deviations. Two microphones whose correlation has a lower peak hear nothing in common.

    def treat(self, spectra: Tensor, present: Tensor, waveforms: Tensor, lengths: Tensor) -> Tensor:
        if spectra.shape[1] == 1:
            warnings.warn("a beamformer needs several channels, so one channel is left as it is", stacklevel=2)
            return spectra
        spectra = spectra.transpose(1, 2).contiguous().transpose(1, 2)  # Each bin's matrix then lies together.
        with torch.no_grad():
            gains, reference, apart = self._choose(spectra, present)
        heard = (waveforms * reference[..., None]).sum(1)
        joined = self.join(spectra * gains[..., None, None].to(spectra.dtype), present, reference, heard, lengths)
        if not (self.minds_talkers and apart.any()):
            return joined[:, None]
        talkers = self._with_speech(apart, waveforms, lengths)
        is_array = ((gains > 0) & ~talkers).sum(-1) > 1
        if (talkers.any(-1) & is_array).any():
            warnings.warn("a channel hears a talker whom the array does not, and is left out", stacklevel=2)
        sides = (spectra * (talkers | (reference > 0))[..., None, None]).sum(1)
        return torch.where((talkers.any(-1) & ~is_array)[:, None, None], sides, joined)[:, None]

    def _with_speech(self, channels: Tensor, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """Those of the marked ``channels (batch, channels)`` in which the detector finds any."""
        detector, found = SpeechDetector(waveforms.device), torch.zeros_like(channels)
        for item, channel in channels.nonzero().tolist():
            sound = waveforms[item, channel, : int(lengths[item])].detach()
            found[item, channel] = bool(detector.detect(sound / sound.abs().max(), self.sample_rate))
        return found

    def join(self, spectra: Tensor, present: Tensor, reference: Tensor, heard: Tensor, lengths: Tensor) -> Tensor:
        """``reference (batch, channels)`` marks the microphone to be in step with, and ``heard`` is its sound."""
        raise NotImplementedError

    def _choose(self, spectra: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Gains that bring the live microphones to the level of the reference; that; and those with other sounds."""
        whole = spatial.covariances(spectra, present[:, None].to(spectra.real.dtype))
        related = spatial.time_delays(whole.movedim(1, -1), self._max_delay)[1] > self.least_peak
        powers = spatial.squared(spectra)
        best = (spatial.liveliness(powers, present) * related.sum(-1)).argmax(-1, keepdim=True)
        power = whole.diagonal(dim1=-2, dim2=-1).real.sum(1)
        reference = torch.zeros_like(power).scatter(1, best, 1)
        alive = related.take_along_dim(best[..., None], 1)[:, 0] & (power > 1e-8 * power.gather(1, best))
        gains = (power.gather(1, best) / power).sqrt().where(alive, reference)
        return gains, reference, _with_own_sound(powers, present, best, alive)

    @property
    def _max_delay(self) -> int:
        return round(_MAX_DELAY_SECONDS * self.sample_rate)

    def _from_pauses(self, spectra: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of the noise in the frames with the least speech, and that of all the frames."""
        quiet = pauses((spatial.squared(spectra.detach()).sum(1) + 1e-10).log().mT, present.sum(-1))
        noise, whole = (spatial.covariances(spectra, own[:, None].to(spectra.real.dtype)) for own in (quiet, present))
        return noise, whole


def _with_own_sound(powers: Tensor, present: Tensor, best: Tensor, alive: Tensor) -> Tensor:
    """The channels that come and go, and either are left out or often sound while the reference is faint."""
    energy = powers.sum(-2) * present[:, None]
    shares = energy / (energy.sum(-1, keepdim=True) + 1e-30)
    alone = (shares * (shares.take_along_dim(best[..., None], 1) < _FAINT * shares)).sum(-1) > 0.3
    uneven = shares.square().sum(-1) * present.sum(-1, keepdim=True) > _UNEVEN
    return (uneven & (alone | ~alive)).scatter(1, best, False)


class DelayAndSum(Beamformer):
    """Brings the microphones in step for the speech, and averages them."""

    least_peak = 6.0  # It cannot cancel the hiss of a dead microphone that passes by chance.

    def join(self, spectra: Tensor, present: Tensor, reference: Tensor, heard: Tensor, lengths: Tensor) -> Tensor:
        noise, whole = self._from_pauses(spectra.detach(), present)
        delays, _ = spatial.time_delays(((whole - noise) * reference[:, None, None]).sum(-1).mT, self._max_delay)
        alive = (whole.diagonal(dim1=-2, dim2=-1).real.sum(1) > 0).to(delays.dtype)
        return spatial.delay_and_sum(spectra, delays, alive / alive.sum(-1, keepdim=True).clamp_min(1))


class MVDR(Beamformer):
    """The minimum variance distortionless response, with the noise learnt in the pauses."""

    def join(self, spectra: Tensor, present: Tensor, reference: Tensor, heard: Tensor, lengths: Tensor) -> Tensor:
        noise, whole = self._from_pauses(spectra, present)
        return spatial.mvdr(spectra, whole - 0.5 * noise, noise, reference)


class MaskedMVDR(Beamformer):
    """MVDR with speech and noise told apart cell by cell: by the learned mask, and then by their directions."""

    overlap, rounds, loading = 4, 3, 1e-3

    def join(self, spectra: Tensor, present: Tensor, reference: Tensor, heard: Tensor, lengths: Tensor) -> Tensor:
        with torch.no_grad():
            mask = spatial.spatial_mask(spectra, self.mask(heard, lengths, spectra.shape[-2:]), present, self.rounds)
        speech, noise = (spatial.covariances(spectra, own * present[:, None]) for own in (mask, 1 - mask))
        return spatial.mvdr(spectra, speech, noise, reference, self.loading)

    def mask(self, heard: Tensor, lengths: Tensor, shape: torch.Size) -> Tensor:
        """The share of each cell that is speech, ``(batch, bins, frames)``."""
        hz = torch.linspace(0, self.sample_rate / 2, shape[0], device=heard.device)
        centres = torch.arange(shape[1], device=heard.device) * self.hop_length
        return speech_mask.speech_log_odds(heard, lengths, self.sample_rate, centres, hz).mT.sigmoid()


class Separation(SpectralStage):
    """Two talkers on two microphones, by independent vector analysis. The one nearer the first comes first."""

    separates, frame_seconds = True, 0.128

    def treat(self, spectra: Tensor, present: Tensor, waveforms: Tensor, lengths: Tensor) -> Tensor:
        if spectra.shape[1] != 2:
            raise ValueError(f"the signal stage separate needs two channels, not {spectra.shape[1]}")
        unmixing = spatial.auxiva(spectra.detach().to(torch.complex128), present)
        mixing = torch.linalg.inv_ex(unmixing).inverse
        sources = unmixing.to(spectra.dtype) @ spectra.transpose(1, 2)
        loudness = (spatial.squared(mixing) * spatial.squared(sources.detach()).sum(-1)[..., None, :]).sum(1)
        # Each is given as the first microphone hears it, unless that one is dead or hardly does.
        only_first, only_second = (loudness.flip(1) < _FAINT * loudness).unbind(1)
        gains = mixing[..., 1, :].where(only_second[:, None], mixing[..., 0, :])
        talkers = (gains[..., None].to(spectra.dtype) * sources).transpose(1, 2)
        # The order must be the same in every window of a long recording.
        delays, _ = spatial.time_delays((mixing[..., 0, :] * mixing[..., 1, :].conj()).mT, self.hop_length // 2)
        order = delays.masked_fill(only_first, -math.inf).masked_fill(only_second, math.inf).argsort(-1)
        return talkers.take_along_dim(order[..., None, None], 1)
