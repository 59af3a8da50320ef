"""Logging a loss without making each step wait for the GPU."""

from pytorch_lightning import LightningModule
from torch import Tensor


def log_train_loss(module: LightningModule, loss: Tensor, batch_size: int) -> None:
    """Callbacks get every step's. A progress bar gets the first, and then those that a logger gets.

    With ``prog_bar=True``, Lightning would read the loss on the host after every step.
    """
    module.log("train_loss", loss, batch_size=batch_size)
    step = module.trainer.global_step
    every = module.trainer.log_every_n_steps  # type: ignore[attr-defined]
    if step == 0 or (every and (step + 1) % every == 0):
        module.trainer.progress_bar_metrics["train_loss"] = loss.item()
