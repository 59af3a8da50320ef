"""A mask that is chosen together with the words."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch import nn
from union_torch.functional import fragments
from union_torch.functional.cues import pitch_combs, voice_cues
from union_torch.functional.features import frame_mask, power_spectrum
from union_torch.functional.gaussian import log_normal, sum_streams
from union_torch.functional.spectra import smooth
from union_torch.nn.front_ends import divide
from union_torch.nn.mixtures import DensityEvidence
from union_torch.systems.methods.compensators import ModelCompensator
from union_torch.systems.methods.observation import Observation
from union_torch.systems.model.info import ModelInfo

_MOST_BANDS, _MOST_VALUES = 6, 1 << 26


class FragmentDecoding(ModelCompensator):
    """Cuts what stands above the steady noise into fragments, and lets a search call each speech or noise.

    The result is the missing-data evidence of the best labels, so any scorer and grammar can follow.
    """

    def __init__(self, info: ModelInfo) -> None:
        super().__init__(info)
        front_end = info.linear_front_end
        self._score, count = nn.MissingData(front_end), max(front_end.stream_bands) + 1
        groups = torch.tensor(divide(count, min(count, _MOST_BANDS)))
        bands = torch.eye(len(groups)).repeat_interleave(groups, 0)[front_end.stream_bands]
        self._stream_bands = bands.to(front_end.filters.device)
        self._channel_bands = (front_end.stream_channels.T @ self._stream_bands > 0).float()

    def __call__(self, observation: Observation) -> Observation:
        assert self.info.answer_graph is not None
        mask, graph = nn.SNRMask(2, 2)(observation.log_mel, observation.noise), self.info.answer_graph()
        choices = fragments.labellings(self._stream_bands.shape[1], mask.device).to(mask.dtype)
        with torch.no_grad():
            step = max(1, _MOST_VALUES // (mask.shape[1] * len(choices) * graph.num_states))
            parts = (
                part.split(step)
                for part in (observation.features, mask, self._starts(observation), observation.lengths)
            )
            labels = [
                fragments.label_fragments(
                    self._emissions(observation.mixtures, features, lengths, own, choices), starts, graph, lengths
                )[1]
                for features, own, starts, lengths in zip(*parts, strict=True)
            ]
        mask = mask * (choices[torch.cat(labels)] @ self._channel_bands.T.to(mask.dtype))
        return observation.with_evidence(
            self._score(observation.mixtures, observation.features, observation.lengths, mask)
        )

    def _starts(self, observation: Observation) -> Tensor:
        front_end, log_mel = self.info.front_end, observation.log_mel
        power = power_spectrum(observation.waveforms.to(log_mel.dtype), front_end.window, front_end.hop_length)
        bands, bin_hz = self._channel_bands.to(log_mel.dtype), front_end.sample_rate / 2 / (power.shape[-1] - 1)
        combs = pitch_combs(power.shape[-1], bin_hz, power.device)
        _, voiced, _ = voice_cues(power, front_end.filters @ bands, combs, bin_hz).unbind(-2)
        present = frame_mask(observation.lengths, log_mel.shape[1])
        return fragments.fragment_starts((log_mel.clamp_max(60).exp() @ bands).log(), smooth(voiced, present, 3))

    def _emissions(
        self, model: nn.Mixtures, features: Tensor, lengths: Tensor, mask: Tensor, choices: Tensor
    ) -> Tensor:
        """Each class under each labelling. A delta that counts is divided by its density over all the classes."""
        front_end, bands = self.info.linear_front_end, self._stream_bands.to(mask.dtype)
        speech, noise = (self._score(model, features, lengths, own) for own in (mask, torch.zeros_like(mask)))
        assert isinstance(speech, DensityEvidence)
        assert isinstance(noise, DensityEvidence)
        mean, variance = model.moments()
        densities = front_end.to_kinds(log_normal(features, mean, variance.log()) * speech.extras[0])
        offsets, found = (
            sum_streams(front_end.to_streams(pad(densities[..., 1:, :], (0, 0, 1, 0))), front_end.streams),
            [],
        )
        for (frames, kept), (_, covered) in zip(speech.gaussians(model), noise.gaussians(model), strict=True):
            if not model.shared:
                kept, covered = ((part + model.log_weights).logsumexp(-2, keepdim=True) for part in (kept, covered))
            gains = (kept - covered - offsets[:, frames, None, None]) @ bands
            base = covered.sum(-1, keepdim=True) + (model.log_weights if model.shared else 0)
            found.append((gains @ choices.T + base).logsumexp(-2).mT)
        return torch.cat(found, 1)
