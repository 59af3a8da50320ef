"""From a config and manifests to a trained system."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from union_torch import _distributed
from union_torch._files import PathLike
from union_torch._signals import stopping_on_signals
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.data import DataError, Noise
from union_torch.data.text import Normalizer
from union_torch.nn import DiagonalGMM
from union_torch.systems import Enhancer, Recognizer, SpeakerIdentifier
from union_torch.systems.loading import SYSTEMS, AnyModel
from union_torch.systems.recordings import Manifest, Recording, check_recordings, read_rows
from union_torch.systems.signal_chain import SignalChain
from union_torch.training.corpus import Augmentation, long_enough, samples_needed
from union_torch.training.data import Batches, calibrate_levels, feature_moments, make_corpus, speeds
from union_torch.training.fitting import Fitter
from union_torch.training.stages import Stages
from union_torch.training.tuning import choose_penalties, choose_thresholds

_MAX_SET_ASIDE = 2000


@stopping_on_signals()
@standard_torch(grad=True)
def train(
    config: Config | PathLike,
    train: Manifest,
    dev: Manifest | None = None,
    *,
    noises: Sequence[str] = (),
    snrs_db: Sequence[float] = (20, 15, 10, 5),
    environments: bool = False,
    seed: int = 0,
    device: torch.device | str = "cpu",
    devices: int = 1,
    nodes: int = 1,
    cache: PathLike | None = None,
    checkpoints: PathLike | None = None,
    metrics: PathLike | None = None,
    progress: bool = False,
) -> AnyModel:
    """Train a recogniser, a speaker identifier or an enhancer.

    SIGTERM, SIGUSR1, SIGUSR2 and SIGHUP end it with a ``SystemExit`` of 128 plus their number, unless you handle them.

    Args:
        config: The settings, or the name of a preset, or a YAML file.
        train: A manifest of clean recordings, or its rows. For an enhancer it needs no labels, and may be a folder.
        dev: The data for penalties, thresholds and early stopping. Part of ``train`` if omitted.
        noises: Specs of noises to train in too, as :meth:`union_torch.data.Noise.parse` takes them.
        snrs_db: The levels of those noises. Each noisy copy gets one.
        environments: Whether each source of noise gets a model of its own, in place of one model for all.
        seed: The same seed gives the same model on the same hardware.
        device: Where to train. The system is returned on the CPU.
        devices: Processes on each node. As with any Lightning DDP job, more than one runs the calling script again
            for each, and all return the same system.
        nodes: Machines in the job.
        cache: A folder in which features are kept for later runs. A temporary one if omitted.
        checkpoints: A folder in which each epoch is saved. The same call resumes from it.
        metrics: A folder for CSV logs of the likelihoods and losses.
        progress: Whether to show progress bars on standard error.
    """
    config = config if isinstance(config, Config) else Config.load(config)
    if (config.model.kind != "gmm" or config.front_end.learn_filters) and not config.gradient.epochs:
        raise ValueError("a network or a filter bank is learnt by gradients; set gradient.epochs")
    if environments and not noises:
        raise ValueError("environments are made from noises; name one or more")
    if config.task == "enhancement" and (noises or config.gradient.epochs or dev is not None):
        raise ValueError("an enhancer learns from clean sound by EM alone; leave out noises, dev and gradient.epochs")
    job = _distributed.launch(device, devices, nodes)
    sources = [Noise.parse(spec, config.front_end.sample_rate) for spec in noises]
    separate = [source for noise in sources for source in noise.each()] if environments else []
    if separate:
        config = config.replace({"scoring.compensation": "environment"})

    with torch.random.fork_rng(devices=[]), TemporaryDirectory(prefix="union-torch-") as temporary:
        torch.default_generator.manual_seed(seed)
        system, recordings, held_out = _read(config, train, dev, [Path(p.name).name for p in separate], seed, progress)
        calibrate_levels(system, recordings)
        fitter = Fitter(job, _identity(config, seed), seed, checkpoints, metrics, progress)
        stages, store = Stages(system, fitter, feature_moments(system, recordings)), Path(cache or temporary)

        augmentations = speeds(system)
        if not separate:
            augmentations += [
                augmentation._replace(noise=noise, snrs_db=snrs_db)
                for augmentation in augmentations
                for noise in sources
            ]
        corpus, aligner = make_corpus(system, recordings, store, augmentations, seed=seed), None
        if isinstance(system, Recognizer):
            aligner = stages.words(corpus)
        elif isinstance(system, Enhancer):
            stages.em("prior", system.gmm, corpus)
        elif "gaussians" in system.provides:
            stages.speakers("speakers", system.gmm, corpus)
        for index, (source, gmm) in enumerate(zip(separate, system.environment_models, strict=True), 1):
            assert isinstance(gmm, DiagonalGMM)
            noisy = [augmentation._replace(noise=source, snrs_db=snrs_db) for augmentation in augmentations]
            corpus = make_corpus(system, recordings, store, noisy, seed=seed)
            if isinstance(system, Recognizer):
                stages.em(f"environment{index}", gmm, corpus, system.log_transitions.clone())
            else:
                stages.speakers(f"environment{index}", gmm, corpus)
        if config.gradient.epochs:
            known = [
                recording for recording in held_out if set(system.labels_in(recording.truth)) <= set(system.labels)
            ]
            parts = (recordings, augmentations), (known, [Augmentation()])
            train_corpus, dev_corpus = (make_corpus(system, part, store, forms, True, seed) for part, forms in parts)
            stages.gradients(Batches(train_corpus, dev_corpus, True, seed), aligner)

    system.to(job.device).eval()
    if isinstance(system, SpeakerIdentifier):
        system.thresholds = choose_thresholds(system, held_out, seed, progress)
    elif isinstance(system, Recognizer) and config.model.grammar == "loop":
        system.insertion_penalties = choose_penalties(system, held_out or recordings, seed, progress)
    return system.cpu()


def _identity(config: Config, seed: int) -> str:
    """What names a run's checkpoints, besides its data. Sections that were added after format 1 count only where
    they are changed, so that the runs of earlier releases still resume.
    """
    settings, defaults = config.to_dict(), Config().to_dict()
    later = [name for name in ("signal", "text", "constants", "filter") if settings[name] == defaults[name]]
    return json.dumps([{name: section for name, section in settings.items() if name not in later}, seed])


def _read(
    config: Config, train: Manifest, dev: Manifest | None, environments: list[str], seed: int, progress: bool
) -> tuple[AnyModel, list[Recording], list[Recording]]:
    """Make the system for the data's labels, and check all the data."""
    kind, problems = SYSTEMS[config.task], list[str]()
    typed = not config.text.normalize
    rows, dev_rows = (
        [] if part is None else read_rows(part, kind.truth_column, problems, typed) for part in (train, dev)
    )
    if kind is Recognizer:
        normalizer = Normalizer((row.text or "" for row in rows), config.text.normalize)
        normalizer.report(row.text or "" for row in (*rows, *dev_rows))
        rows, dev_rows = ([replace(row, text=normalizer(row.text or "")) for row in part] for part in (rows, dev_rows))
    labels = sorted({label for row in rows for label in kind.labels_in(getattr(row, kind.truth_column, ""))})
    if not rows or not (labels or kind is Enhancer):
        raise DataError(*problems or ["the training data has no words"])
    system = kind(config, labels, environments=environments)
    found = check_recordings(SignalChain(system), [*rows, *dev_rows], problems, progress)
    recordings = long_enough(system, found[: len(rows)])
    if dev is None and kind is not Enhancer:
        return system, *_set_aside(system, recordings, seed)
    return system, recordings, [item for item in found[len(rows) :] if item.samples >= samples_needed(system, item)]


def _set_aside(system: AnyModel, recordings: list[Recording], seed: int) -> tuple[list[Recording], list[Recording]]:
    """Split off dev data at random, leaving training more than half of the recordings of every word or speaker."""
    counts = Counter(label for recording in recordings for label in set(system.labels_in(recording.truth)))
    spare = Counter({label: (count - 1) // 2 for label, count in counts.items()})
    wanted, aside = min(system.config.training.dev_share * len(recordings), _MAX_SET_ASIDE), set[int]()
    for index in np.random.default_rng(seed).permutation(len(recordings)).tolist():
        labels = set(system.labels_in(recordings[index].truth))
        if len(aside) < wanted and all(spare[label] for label in labels):
            aside.add(index)
            spare.subtract(labels)
    kept = [recording for index, recording in enumerate(recordings) if index not in aside]
    return kept, [recordings[index] for index in sorted(aside)]
