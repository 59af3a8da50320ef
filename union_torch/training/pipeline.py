"""From a config and manifests to a trained system."""

import logging
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from rich.progress import Progress
from torch.utils.data import DataLoader

from union_torch._files import PathLike
from union_torch._progress import progress_bars
from union_torch.config import Config
from union_torch.data import Utterance, read_manifest
from union_torch.systems import Recognizer, SpeakerIdentifier
from union_torch.systems.loading import SYSTEMS
from union_torch.training.corpus import Corpus
from union_torch.training.em import EMTraining
from union_torch.training.penalties import choose_penalties

Manifest = PathLike | Sequence[Utterance]


def train(
    config: Config | PathLike,
    train: Manifest,
    dev: Manifest | None = None,
    *,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> Recognizer | SpeakerIdentifier:
    """Train a recogniser or a speaker identifier on clean recordings.

    Args:
        config: The settings, or the name of a preset, or a YAML file.
        train: A manifest, or its rows.
        dev: The data on which a recogniser's insertion penalties are chosen. Part of ``train`` if omitted.
        seed: The same seed gives the same model on the same hardware.
        device: Where to train. The system is returned on the CPU.
        progress: Whether to show progress bars on standard error.
    """
    config, device = config if isinstance(config, Config) else Config.load(config), torch.device(device)
    kind = SYSTEMS[config.task]
    rows, dev_rows = _rows(train, kind._column), None if dev is None else _rows(dev, kind._column)
    if config.task == "speakers":
        system = kind(config, sorted({row.speaker or "" for row in rows}))
    else:
        system = kind(config, sorted({word for row in rows for word in _words(row)}))
        if dev_rows is None:
            rows, dev_rows = _set_aside(rows, config.training.dev_share, seed)
    for row in dev_rows or ():  # Better to fail now than after the training.
        system._waveform(row)

    corpus = Corpus(system, rows, progress)
    training = EMTraining(system, corpus.mean, corpus.variance, seed)
    # A loader draws a seed for each epoch; with its own generator, it leaves that of the caller alone.
    loader = DataLoader(corpus, batch_size=None, collate_fn=lambda batch: batch, generator=torch.Generator())
    with _quiet_lightning(), progress_bars(progress) as bars:
        Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=len(training.schedule),
            callbacks=[_ProgressBar(bars, len(training.schedule) * len(corpus))],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        ).fit(training, loader)
    if isinstance(system, Recognizer) and config.model.grammar == "loop":
        system.insertion_penalties = choose_penalties(system.to(device), dev_rows or rows, seed, progress)
    return system.cpu().eval()


def _rows(manifest: Manifest, column: str) -> list[Utterance]:
    if isinstance(manifest, str | os.PathLike):
        return read_manifest(manifest, require=[column])
    if not manifest or any(getattr(row, column) is None for row in manifest):
        raise ValueError(f"training needs one or more utterances, each with its {column}")
    return list(manifest)


def _words(row: Utterance) -> list[str]:
    return (row.text or "").split()


def _set_aside(rows: list[Utterance], share: float, seed: int) -> tuple[list[Utterance], list[Utterance]]:
    """Split off dev data at random, leaving training at least half of the recordings of every word."""
    spare = Counter(word for row in rows for word in set(_words(row)))
    spare = Counter({word: count // 2 for word, count in spare.items()})
    aside: set[int] = set()
    for index in np.random.default_rng(seed).permutation(len(rows)).tolist():
        words = set(_words(rows[index]))
        if len(aside) < share * len(rows) and all(spare[word] for word in words):
            aside.add(index)
            spare.subtract(words)
    return [row for index, row in enumerate(rows) if index not in aside], [rows[index] for index in sorted(aside)]


class _ProgressBar(Callback):
    def __init__(self, bars: Progress, steps: int) -> None:
        self._bars, self._task = bars, bars.add_task("Training", total=steps)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        likelihood = f", log-likelihood {module.history[-1]:.2f}" if module.history else ""
        description = f"EM iteration {trainer.current_epoch + 1} of {trainer.max_epochs}{likelihood}"
        self._bars.update(self._task, advance=1, description=description)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's advice on set-ups that the caller did not choose and cannot change."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
