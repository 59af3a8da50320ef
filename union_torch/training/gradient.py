"""Gradient training as a Lightning module."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from union_torch import _distributed, nn
from union_torch import functional as F
from union_torch._devices import send
from union_torch.graph import Graph
from union_torch.nn.networks import BandNetworks
from union_torch.nn.union_layer import for_finite_input
from union_torch.systems import Recognizer, SpeakerIdentifier
from union_torch.training.corpus import Batch
from union_torch.training.metrics import log_train_loss

_WARM_UP = 0.05
_WEIGHT_DECAY = 0.05
_ALIGNED = ("frame", "mpe")  # The objectives that need the class of each frame.


class GradientTraining(LightningModule):
    """Trains every parameter of a system, from waveform or features to the loss that ``config.gradient`` names.

    It logs ``train_loss`` and ``dev_loss``, each for a frame.

    Args:
        system: Trained in place. Gaussians should have been through EM.
        union: The layer to train through, along with any parameters that it has. If omitted, it is
            ``MarginalUnion`` for the band networks, and the product for any other model.
        aligner: Gaussians that give each frame its class. The frame and mpe objectives need them for a network,
            whose streams then also each learn the classes alone. Gaussians align for themselves.
    """

    variance_floor: Tensor
    _fixed_rivals: tuple[Graph, Tensor] | None = None

    def __init__(
        self,
        system: Recognizer | SpeakerIdentifier,
        union: nn.UnionLayer | None = None,
        aligner: nn.DiagonalGMM | None = None,
    ) -> None:
        super().__init__()
        model, self.settings = system.acoustic_model, system.config.gradient
        gaussians = isinstance(model, nn.DiagonalGMM)
        if self.settings.objective in _ALIGNED and aligner is None and not gaussians:
            raise ValueError(f"the {self.settings.objective} objective needs an aligner to give a network its targets")
        self.system, self.aligner = system.train(), aligner and aligner.requires_grad_(False)
        self.union = union or for_finite_input(nn.MarginalUnion() if isinstance(model, BandNetworks) else nn.Product())
        self.dropout = nn.StreamDropout(self.settings.stream_dropout)
        system.environment_models.requires_grad_(False)
        if isinstance(model, nn.DiagonalGMM):
            self.register_buffer("variance_floor", model.log_variances.detach().amin((0, 1)))
        self._dev_totals = torch.zeros(2, dtype=torch.float64)

    def on_train_start(self) -> None:
        # No step changes the rivals, so they go to the device, and have their arcs sorted, once for all.
        if self.settings.objective in ("mmi", "mpe"):
            self._fixed_rivals = self.system.answer_graph(), self.system.class_units()

    def on_train_end(self) -> None:
        self._fixed_rivals = None

    def _rivals(self) -> tuple[Graph, Tensor]:
        """The graph of all the answers, and the unit of each class."""
        return self._fixed_rivals or (self.system.answer_graph(), self.system.class_units())

    def loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The loss for a frame, and the frames."""
        model, (features, lengths, graphs) = self.system.acoustic_model, batch
        if features.dim() == 2:
            features, lengths = self.system.front_end(features, lengths)
        graphs = self.system.weigh(graphs)
        objective, targets, extra = self.settings.objective, None, features.new_zeros(())
        if self.aligner is not None or objective in _ALIGNED:
            targets = self._align(features, lengths, graphs)
        if isinstance(model, BandNetworks):
            streams = model(features, lengths).float()
            if targets is not None:
                own = streams.take_along_dim(targets.clamp_min(0)[..., None, None], 2)[:, :, 0].mean(-1)
                extra = -own.where(targets >= 0, 0).sum() / (targets >= 0).sum()
            ratios = self.dropout(streams - model.log_prior[:, None])
            # Ratios to the class prior are already relative to what an unknown stream would score.
            context = {"background": ratios.new_zeros(1)} if isinstance(self.union, nn.MarginalUnion) else {}
            scores = self.union(ratios, **context)
            if objective not in ("mmi", "mpe"):
                scores = (scores + model.log_prior).log_softmax(-1) - (objective == "sequence") * model.log_prior
        else:
            scores = self.union(model.evidence(features, lengths))
        if objective == "frame" and targets is not None:
            loss = F.frame_cross_entropy(scores, targets, lengths)
        elif objective == "mpe" and targets is not None:
            grammar, units = self._rivals()
            loss = F.mpe_loss(scores, targets, grammar, lengths, units=units, scale=self.settings.scale)
        elif objective == "sequence":
            loss = F.sequence_loss(scores, graphs, lengths, zero_infinity=True)
        else:
            grammar, _ = self._rivals()
            loss = F.mmi_loss(scores, graphs, grammar, lengths, scale=self.settings.scale, zero_infinity=True)
        return loss + extra, lengths.sum()

    @torch.no_grad()
    def _align(self, features: Tensor, lengths: Tensor, graphs: Graph) -> Tensor:
        assert graphs.columns is not None
        paths = F.viterbi((self.aligner or self.system.gmm)(features), graphs, lengths).paths
        return graphs.columns.gather(1, paths.clamp_min(0)).masked_fill(paths < 0, -1)

    def training_step(self, batch: Batch) -> Tensor:
        loss, _ = self.loss(batch)
        log_train_loss(self, loss, len(batch.lengths))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        if isinstance(model := self.system.acoustic_model, nn.DiagonalGMM):
            model.log_variances.data.clamp_(min=self.variance_floor)

    def validation_step(self, batch: Batch | tuple[()]) -> None:
        if batch:
            loss, frames = self.loss(batch)
            self._dev_totals = send(self._dev_totals, self.device) + torch.stack([loss * frames, frames])

    def on_validation_epoch_end(self) -> None:
        total, frames = _distributed.add_up(self._dev_totals.to(self.device).clone())
        self.log("dev_loss", float(total / frames), prog_bar=True)
        self._dev_totals = torch.zeros(2, dtype=torch.float64)

    def configure_optimizers(self) -> Any:
        decayed = {id(module.weight) for module in self.modules() if isinstance(module, torch.nn.Linear)}
        groups = [
            {
                "params": [p for p in self.parameters() if p.requires_grad and (id(p) in decayed) == decays],
                "weight_decay": _WEIGHT_DECAY * decays,
            }
            for decays in (False, True)
        ]
        fused = True if self.device.type == "cpu" else None  # False would also turn off a GPU's foreach.
        optimizer = torch.optim.AdamW(groups, self.settings.learning_rate, fused=fused)
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:
                return 1.0
            return min((step + 1) / (_WARM_UP * steps), (1 + math.cos(math.pi * min(1, step / steps))) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
