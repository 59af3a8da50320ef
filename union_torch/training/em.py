"""EM as a Lightning module."""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from union_torch.config import TrainingConfig
from union_torch.nn import HMM, DiagonalGMM
from union_torch.training.hmm_epochs import HMMEpochs
from union_torch.training.speech_epochs import SpeechEpochs


class EMTraining(LightningModule):
    """One epoch is one EM iteration. It trains the model in place.

    ``EMTraining(hmm)`` takes any ``DataLoader`` that ``HMM.fit`` does, and stops the trainer once it has converged.

    A speech model's ``DiagonalGMM`` takes ``SpeechData``, and needs ``settings``, ``mean`` and ``variance``. It has a
    flat start, and its Gaussians double between stages, as far as each class's data allows.

    Args:
        gmm: An ``HMM``, or a speech model's mixtures. Mixtures with a single class take every frame.
        settings: The schedule and the floors.
        mean: The mean of all the features, ``(D,)``.
        variance: Their variance.
        log_transitions: A recogniser's, to train in place too.
        seed: For an HMM's start, or the directions in which Gaussians split.
        tolerance: As in ``HMM.fit``.
        warm_start: As in ``HMM.fit``.

    Attributes:
        schedule: For a speech model, the most Gaussians for a class in each epoch. Its length is the ``max_epochs`` to
            train for.
        history: The mean log-likelihood of a frame at the start of each finished epoch.
    """

    variance: Tensor
    log_transitions: Tensor | None

    def __init__(
        self,
        gmm: HMM | DiagonalGMM,
        settings: TrainingConfig | None = None,
        mean: Tensor | None = None,
        variance: Tensor | None = None,
        log_transitions: Tensor | None = None,
        seed: int = 0,
        *,
        tolerance: float = 1e-3,
        warm_start: bool = False,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.history: list[float] = []
        # The sums of an epoch are kept in these, and not in buffers, or DDP would give every rank the first's.
        self._epochs: HMMEpochs | SpeechEpochs
        if isinstance(gmm, HMM):
            if any(given is not None for given in (settings, mean, variance, log_transitions)):
                raise TypeError("an HMM needs no settings, mean, variance or log_transitions")
            self.hmm = gmm
            self._epochs = HMMEpochs(gmm, seed, tolerance, warm_start)
        elif settings is None or mean is None or variance is None:
            raise TypeError("mixtures need settings, a mean and a variance; for features of your own, give an nn.HMM")
        else:
            self.gmm = gmm
            self.register_buffer("variance", variance)
            self.register_buffer("log_transitions", log_transitions)
            self._epochs = SpeechEpochs(gmm, settings, mean, variance, log_transitions, seed)
            self.schedule = self._epochs.schedule
        # DDP needs a parameter to train, and checkpoints are only saved while an optimizer counts steps.
        self.clock = nn.Parameter(torch.zeros(()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.clock], lr=0)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(self._epochs, HMMEpochs):
            return self._epochs.on_host(batch)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def on_train_start(self) -> None:
        if isinstance(self._epochs, HMMEpochs):
            self._epochs.start(self.trainer, self.history)

    def on_train_epoch_start(self) -> None:
        self._epochs.begin(self)

    def training_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._epochs.add(batch, batch_idx)
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        self._epochs.end(self)
        if self.history:
            self.log("log_likelihood", self.history[-1], prog_bar=True)

    def on_fit_end(self) -> None:
        if isinstance(self._epochs, SpeechEpochs):
            self._epochs.hand_back(self.log_transitions)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
