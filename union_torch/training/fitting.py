"""Running a Lightning module so that a killed run resumes to the same result."""

import hashlib
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from rich.progress import Progress

from union_torch import _distributed
from union_torch._files import PathLike
from union_torch._progress import progress_bars
from union_torch._signals import raise_if_stopped
from union_torch._writing import replacing
from union_torch.training.data import Batches
from union_torch.training.phones.tape import TapeBatches


@dataclass
class Fitter:
    """Runs the stages of one training, each under a trainer of its own.

    Attributes:
        job: The devices.
        identity: Whatever decides the result besides the data. Each stage adds its data, so that a checkpoint is
            only ever resumed by the same run.
        seed: For dropout.
        checkpoints: The folder for them, if any.
        metrics: The folder for CSV logs, if any.
        progress: Whether to show progress bars.
        shorter: The identity of a run that has only the first stages of this one. Its checkpoints serve too.
    """

    job: _distributed.Job
    identity: str
    seed: int = 0
    checkpoints: PathLike | None = None
    metrics: PathLike | None = None
    progress: bool = False
    shorter: str = ""

    def fit(
        self,
        stage: str,
        module: LightningModule,
        data: Batches | TapeBatches,
        epochs: int,
        patience: int | None = None,
        **options: Any,
    ) -> None:
        job, last, resumed = self.job, None, None
        step = f"{stage}{data.fingerprint()}"
        self.identity, self.shorter = (
            hashlib.sha256(f"{before}{step}".encode()).hexdigest() for before in (self.identity, self.shorter)
        )
        callbacks: list[Callback] = [
            _Seeding(self.seed),
            _Stoppable(),
            *([_KeepBest(patience)] if patience and isinstance(data, Batches) and data.corpora[1] else []),
        ]
        if self.checkpoints is not None:
            last, other = (Path(self.checkpoints) / f"{stage}-{key[:16]}.ckpt" for key in (self.identity, self.shorter))
            last = other if other.exists() and not last.exists() else last
            callbacks.append(
                ModelCheckpoint(last.parent, last.stem, enable_version_counter=False, save_on_train_epoch_end=True)
            )
            sightings = int(_distributed.add_up(torch.tensor(int(last.exists()), device=job.device)))
            if 0 < sightings < _distributed.ranks():
                raise ValueError(f"only some processes can see {last}; keep checkpoints in a folder that all share")
            if sightings:
                resumed = last
            else:  # So that a run which is stopped in a stage's first epoch has a checkpoint too.
                callbacks.append(LambdaCallback(on_train_start=lambda trainer, _: trainer.save_checkpoint(last)))
        several, gpus = job.devices * job.nodes > 1, [job.device] if job.device.type == "cuda" else []
        with (
            _distributed.quiet_lightning(),
            _interruptible() as interrupt,
            progress_bars(self.progress) as bars,
            torch.random.fork_rng(gpus),
            TemporaryDirectory(prefix="union-torch-") as empty,
        ):
            Trainer(
                accelerator=job.device.type,
                devices=job.devices if several or job.device.index is None else [job.device.index],
                num_nodes=job.nodes,
                strategy="ddp" if several else "auto",
                max_epochs=epochs,
                callbacks=[*callbacks, interrupt, _ProgressBar(bars, stage)],
                plugins=[_AtomicCheckpoints(), _distributed.cluster(job.devices * job.nodes)],
                default_root_dir=empty,  # Under SLURM, Lightning resumes from any hpc_ckpt file that it finds there.
                logger=CSVLogger(Path(self.metrics), stage) if self.metrics is not None else False,
                enable_checkpointing=last is not None,
                enable_model_summary=False,
                enable_progress_bar=False,
                num_sanity_val_steps=0,
                **options,
            ).fit(module, datamodule=data, ckpt_path=resumed)


@contextmanager
def _interruptible() -> Iterator[Callback]:
    """Lightning turns Ctrl-C into an exit, and leaves the signal ignored. Give the caller both back."""
    handler, causes = signal.getsignal(signal.SIGINT), []
    try:
        yield LambdaCallback(on_exception=lambda trainer, module, cause: causes.append(cause))
    except SystemExit:
        if not (causes and isinstance(causes[0], KeyboardInterrupt)):
            raise
        signal.signal(signal.SIGINT, handler)
        raise causes[0] from None


class _Stoppable(Callback):
    """Takes SIGTERM back from Lightning, which would exit with a status of 0."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    def on_train_batch_end(self, *_: Any) -> None:
        raise_if_stopped()


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with replacing(path, scratch=True) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return torch.load(path, "cpu", weights_only=True)
        except Exception as error:  # Unpickling can raise anything.
            raise ValueError(f"the checkpoint {path} is damaged; delete it to train that stage again") from error


class _Seeding(Callback):
    """Each epoch's random numbers depend on nothing before it, so they are the same after a resume."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        torch.manual_seed(((self._seed * 100_003 + trainer.current_epoch) * 100_003 + trainer.global_rank) % 2**63)


class _KeepBest(Callback):
    """Early stopping that ends on the best weights, and that stays stopped when it is resumed."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._state: dict[str, Any] = {"loss": math.inf, "waited": 0, "weights": None}

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if (loss := float(trainer.callback_metrics["dev_loss"])) < self._state["loss"]:
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in module.state_dict().items()}
            self._state = {"loss": loss, "waited": 0, "weights": weights}
        else:
            self._state["waited"] += 1
        self.on_fit_start(trainer, module)

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.should_stop = self._state["waited"] >= self._patience

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self._state["weights"] is None:
            raise ValueError("the dev loss was never finite; lower gradient.learning_rate")
        module.load_state_dict(self._state["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict


class _ProgressBar(Callback):
    def __init__(self, bars: Progress, stage: str) -> None:
        self._bars, self._stage, self._task = bars, stage, bars.add_task(stage)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        epoch, epochs, size = trainer.current_epoch, trainer.max_epochs or 1, trainer.num_training_batches
        metrics = trainer.progress_bar_metrics.items()
        figures = "".join(f", {name.replace('_', ' ')} {value:.3f}" for name, value in metrics)
        self._bars.update(
            self._task,
            completed=epoch * size + batch_idx + 1,
            total=epochs * size,
            description=f"Training {self._stage}: epoch {epoch + 1} of {epochs}{figures}",
        )
