"""Compensators that learn a table from the training data, which the model file then keeps."""

from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import fold, pad

from union_torch import registry
from union_torch.functional.factorization import k_means, sparse_codes
from union_torch.functional.features import dct_matrix, frame_mask, project
from union_torch.nn import SNRMask
from union_torch.nn.front_ends import divide
from union_torch.systems.methods.compensators import Compensator
from union_torch.systems.methods.observation import Observation
from union_torch.systems.model.info import ModelInfo


class NoTableError(ValueError):
    pass


class TrainedCompensator(Compensator):
    """A compensator with a table, which ``union_torch.training.learn`` has it make and stores under its name.

    Attributes:
        needs_noise: Whether it learns from noisy copies of the clean speech.
    """

    needs_noise: ClassVar[bool] = False

    def __init__(self, info: ModelInfo) -> None:
        super().__init__(info)
        name = registry.compensators.name_of(type(self))
        self.table = info.learned.of(name)
        if not self.table:
            noise = " and --noise" if self.needs_noise else ""
            raise NoTableError(f"the model has no table for {name}; train it with --scoring.compensation {name}{noise}")

    @classmethod
    def learn(cls, info: ModelInfo, clean: list[Tensor], noisy: list[Tensor]) -> dict[str, Tensor]:
        """Make the table from normalised log mel spectra ``(frames, channels)``, in pairs if it needs noise."""
        raise NotImplementedError


class Splice(TrainedCompensator):
    """SPLICE (Virtanen, Singh and Raj 2013, 9.2), with a mixture of noisy speech and its corrections for each band."""

    needs_noise, gaussians = True, 256

    @classmethod
    def learn(cls, info: ModelInfo, clean: list[Tensor], noisy: list[Tensor]) -> dict[str, Tensor]:
        bands, table = divide(clean[0].shape[1], max(info.front_end.stream_bands) + 1), dict[str, Tensor]()
        pairs = zip(*(torch.cat(spectra).split(bands, 1) for spectra in (clean, noisy)), strict=True)
        for band, (speech, heard) in enumerate(pairs):
            inputs = _powers(heard)
            members = k_means(inputs[:, : heard.shape[1]], cls.gaussians).unique(return_inverse=True)[1]
            sums = inputs.new_zeros(int(members.max()) + 1, inputs.shape[1]).index_add_(0, members, inputs)
            means, squares = (sums[:, :-1] / sums[:, -1:]).chunk(2, 1)
            variances = (squares - means.square()).clamp_min(0) + 0.1
            constants = sums[:, -1:].log() - (means.square() / variances + variances.log()).sum(1, keepdim=True) / 2
            table[f"weights{band}"] = weights = torch.cat([means / variances, -0.5 / variances, constants], 1).T
            table[f"corrections{band}"] = least_squares((inputs @ weights).softmax(1), speech - heard)
        return table

    def __call__(self, observation: Observation) -> Observation:
        bands, parts = [self.table[f"corrections{band}"] for band in range(len(self.table) // 2)], []
        for band, heard in enumerate(observation.log_mel.split([own.shape[1] for own in bands], -1)):
            parts.append(
                heard + project(project(_powers(heard), self.table[f"weights{band}"]).softmax(-1), bands[band])
            )
        return replace(observation, log_mel=torch.cat(parts, -1))


def least_squares(posteriors: Tensor, targets: Tensor) -> Tensor:
    posteriors = posteriors.where(posteriors > 1e-9, 0)  # Denormal numbers are slow.
    products = (posteriors.T @ posteriors).double() + 1e-3 * torch.eye(posteriors.shape[1], device=targets.device)
    return torch.linalg.solve(products, (posteriors.T @ targets).double()).to(targets.dtype)


def _powers(log_mel: Tensor) -> Tensor:
    """A band's cepstrum, its square and 1, in which a Gaussian's log-density is linear."""
    cepstrum = project(log_mel, dct_matrix(log_mel.shape[-1], log_mel.shape[-1]).T.to(log_mel.device))
    return pad(torch.cat([cepstrum, cepstrum.square()], -1), (0, 1), value=1)


class SparseImputation(TrainedCompensator):
    """Fills the covered cells from a few stretches of clean speech that fit the rest (Virtanen and others, 15.6)."""

    exemplars, seconds, penalty, iterations = 4000, 0.35, 5.0, 30

    @classmethod
    def learn(cls, info: ModelInfo, clean: list[Tensor], noisy: list[Tensor]) -> dict[str, Tensor]:
        frames = max(1, round(cls.seconds * info.front_end.sample_rate / info.front_end.hop_length))
        if len(joined := torch.cat(clean)) < frames:
            raise ValueError(f"sparse needs more than {cls.seconds} s of speech to learn from")
        stretches = joined.unfold(0, frames, 1)
        return {"exemplars": stretches[torch.linspace(0, len(stretches) - 1, cls.exemplars).long().unique()].half()}

    def __call__(self, observation: Observation) -> Observation:
        log_mel, floor, exemplars = observation.log_mel, self.info.front_end.floor, self.table["exemplars"]
        frames, size = log_mel.shape[1], exemplars.shape[2]
        mask = SNRMask()(log_mel, observation.noise) * frame_mask(observation.lengths, frames)[..., None]
        atoms = (exemplars.to(log_mel.dtype) - floor).relu().flatten(1)
        atoms, step = atoms / (atoms.norm(dim=1, keepdim=True) + 1e-6), max(1, size // 4)
        values, reliable = (
            pad(part, (0, 0, size - step, size)).unfold(1, size, step).flatten(2) for part in (log_mel - floor, mask)
        )
        found = sparse_codes(values.relu(), reliable, atoms, self.penalty, self.iterations) @ atoms
        votes = reliable.sum(-1, keepdim=True).expand_as(found)  # A window with nothing reliable has no say.
        total, count = (
            fold(part.mT, (frames + 2 * size - step, 1), (size, 1), stride=step)[:, :, size - step : -size, 0].mT
            for part in (found * votes, votes)
        )
        filled = (total / count.clamp_min(1) + floor).minimum(log_mel).where(count > 0, log_mel)
        return replace(observation, log_mel=log_mel.where(mask > 0, filled))
