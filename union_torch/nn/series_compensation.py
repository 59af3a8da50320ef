"""Two cheaper uses of the vector Taylor series (VTS): on classes of Gaussians, and on the spectrum."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot, softplus

from union_torch.functional import compensation
from union_torch.functional.factorization import k_means
from union_torch.nn.front_ends import FrontEnd
from union_torch.nn.mixtures import Mixtures
from union_torch.nn.model_compensation import PMC, VTS
from union_torch.nn.noise import NoiseEstimate

_LEAST_CORRELATION = 0.1


class JUD(VTS):
    """Joint uncertainty decoding (Virtanen, Singh and Raj 2013, 17.5): VTS for classes of Gaussians, not for each.

    A class's transform of the features is folded into its Gaussians, whose variances stay diagonal. Each stream then
    has its own share of the determinant, and the fused operators apply.

    Args:
        front_end: That of the model.
        classes: How many there are. They are found from the first mixtures that it is given.
        iterations: As in ``VTS``, like ``floor``.
    """

    _members: Tensor | None

    def __init__(self, front_end: FrontEnd, classes: int = 128, iterations: int = 2, *, floor: float = 1.0) -> None:
        super().__init__(front_end, iterations, floor=floor)
        self.classes = classes
        self._unfloored = PMC(front_end, variances=True, floor=0)
        self.register_buffer("_members", None, persistent=False)

    def forward(self, mixtures: Mixtures, noise: NoiseEstimate, features: Tensor, lengths: Tensor) -> Mixtures:  # type: ignore[override]
        noise, gain = self.estimate(mixtures.collapsed(), noise, features, lengths)
        members, clean = self._classes(mixtures)
        front_end = self.front_end
        noisy = self._unfloored(clean, noise, gain=gain)
        statics = front_end.to_kinds(self.louder(clean, gain).means)
        share = compensation.speech_share(statics, noise.mean[:, None, None], self.inverse)
        slopes = front_end.to_streams((share @ (front_end.transform.T * self.inverse))[..., None, :].expand_as(statics))
        squares = slopes.square().maximum(_LEAST_CORRELATION**2 * (noisy.log_variances - clean.log_variances).exp())
        biases = (noisy.log_variances.exp() - squares * clean.log_variances.exp()).clamp_min(0)

        def each(values: Tensor) -> Tensor:
            return values[:, :, 0].index_select(1, members).unflatten(1, mixtures.means.shape[:2])

        apart = front_end.to_kinds(mixtures.means - each(clean.means[None])) @ self.inverse.T
        means = each(noisy.means) + front_end.to_streams((each(share)[..., None, :] * apart) @ front_end.transform.T)
        variances = mixtures.log_variances.exp()
        widened = torch.addcmul(each(biases), each(squares), variances).maximum(self.floor * variances)
        return replace(mixtures, means=means, log_variances=widened.log())

    def _classes(self, mixtures: Mixtures) -> tuple[Tensor, Mixtures]:
        """The class of each Gaussian, and each class's average Gaussian. The spread of its means would cancel."""
        means = mixtures.means.flatten(0, 1)
        weights = mixtures.log_weights.exp().mean(-1).flatten() + 1e-12
        members = self._members
        if members is None or members.shape != weights.shape:
            members = k_means(self.front_end.to_kinds(means.detach())[:, 0], self.classes, iterations=4)
            if not torch.compiler.is_compiling():  # A CUDA graph would write over it.
                self._members = members
        members = members.to(means.device, copy=True)
        shares = one_hot(members, min(self.classes, len(means))).T * weights
        shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-30)
        centres = shares @ means
        variances = shares @ mixtures.log_variances.flatten(0, 1).exp()
        log_variances = variances.clamp_min(1e-30).log()[:, None]
        log_weights = means.new_zeros(len(centres), 1, 1)
        return members, replace(mixtures, means=centres[:, None], log_variances=log_variances, log_weights=log_weights)


class VTSEnhancement(VTS):
    """Takes from a log mel spectrum what VTS says that the noise added (Virtanen, Singh and Raj 2013, chapter 9).

    The model's own classes are the prior of clean speech, so nothing more is trained.
    """

    def forward(  # type: ignore[override]
        self, mixtures: Mixtures, noise: NoiseEstimate, features: Tensor, lengths: Tensor, log_mel: Tensor
    ) -> Tensor:
        classes = mixtures.collapsed()
        noise, gain = self.estimate(classes, noise, features, lengths)
        posteriors = PMC.forward(self, classes, noise, gain=gain).evidence(features).union(0)[..., 0].softmax(-1)
        speech = self.front_end.to_kinds(self.louder(classes, gain).means)[:, :, 0, 0] @ self.inverse.T
        return log_mel - posteriors @ softplus(noise.mean[:, None] - speech) - gain[:, None, None]
