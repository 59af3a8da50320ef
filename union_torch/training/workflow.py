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
from union_torch._torch_state import repeatable, standard_torch
from union_torch.config import Config
from union_torch.data import DataError, Noise, Room
from union_torch.data.text import Normalizer
from union_torch.nn import DiagonalGMM, PhoneNetwork
from union_torch.systems import Enhancer, PhoneRecognizer, Recognizer, SpeakerIdentifier
from union_torch.systems.loading import SYSTEMS, AnyModel
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import Manifest, Recording, check_recordings, read_rows
from union_torch.systems.words.recognizer import MAX_WORDS
from union_torch.training.adaptation.cmllr import train_across_speakers
from union_torch.training.adaptation.noise_adaptive import train_across_noises
from union_torch.training.compensation_tables import check_table, learn_table, trained_kind
from union_torch.training.corpus import Augmentation, Corpus, long_enough, samples_needed
from union_torch.training.data import Batches, calibrate_levels, feature_moments, make_corpus, speeds
from union_torch.training.fitting import Fitter
from union_torch.training.phones.aligner import make_aligner, tie_contexts
from union_torch.training.phones.alignment import class_means
from union_torch.training.phones.frames import train_on_frames
from union_torch.training.stages import Stages
from union_torch.training.tuning import check_detector, choose_open_penalty, choose_penalties, choose_thresholds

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
    rooms: Sequence[str | float] = (),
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
        rooms: Specs of rooms to train in too, as :meth:`union_torch.data.Room.parse` takes them.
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
    _check_request(config, dev, [*noises, *rooms], environments and not noises)
    places = [Room.parse(spec, config.front_end.sample_rate) for spec in rooms]
    job = _distributed.launch(device, devices, nodes)
    sources = [Noise.parse(spec, config.front_end.sample_rate) for spec in noises]
    separate = [source for noise in sources for source in noise.each()] if environments else []
    if table := trained_kind(config.scoring.compensation):
        check_table(config.scoring.compensation, sources)
    _check_adaptive(config, noises, environments)
    if separate or config.adaptive.noise_rounds:
        config = config.replace({"scoring.compensation": "environment" if separate else "vts"})

    with (
        torch.random.fork_rng(devices=[]),
        repeatable(job.device),
        TemporaryDirectory(prefix="union-torch-") as temporary,
    ):
        torch.default_generator.manual_seed(seed)
        names = [Path(source.name).name for source in separate]
        system, recordings, held_out = _read(config, train, dev, names, seed, progress)
        em_alone = _identity(config.replace({"gradient.epochs": 0}), seed)
        fitter = Fitter(job, _identity(config, seed), seed, checkpoints, metrics, progress, em_alone)
        store, first_means = Path(cache or temporary), None
        if isinstance(system, PhoneRecognizer):
            system, first_means = _learn_phones(config, system, recordings, names, fitter, store)
        else:
            calibrate_levels(system, recordings)
        if not isinstance(system.acoustic_model, PhoneNetwork):
            stages = Stages(system, fitter, feature_moments(system, recordings), first_means)
            mixed_in = separate or ([] if table and table.needs_noise else sources)
            _run(stages, recordings, held_out, store, mixed_in, snrs_db, places)

    system.to(job.device).eval()
    if not isinstance(system, Enhancer):
        if table and not separate:
            learn_table(system, config.scoring.compensation, recordings, sources, snrs_db, seed)
        check_detector(system, recordings)
    if isinstance(system, PhoneRecognizer):
        system.insertion_penalties = choose_open_penalty(system, held_out or recordings, seed, progress)
    elif isinstance(system, SpeakerIdentifier):
        system.thresholds = choose_thresholds(system, held_out, seed, progress)
    elif isinstance(system, Recognizer) and config.model.grammar == "loop":
        system.insertion_penalties = choose_penalties(system, held_out or recordings, seed, progress, places)
    return system.cpu()


def _check_request(config: Config, dev: Manifest | None, noises: Sequence[object], no_environments: bool) -> None:
    if (config.model.kind != "gmm" or config.front_end.learn_filters) and not config.gradient.epochs:
        raise ValueError("a network or a filter bank is learnt by gradients; set gradient.epochs")
    if no_environments:
        raise ValueError("environments are made from noises; name one or more")
    if config.task == "enhancement" and (noises or config.gradient.epochs or dev is not None):
        raise ValueError(
            "an enhancer learns from clean sound by EM alone; leave out noises, rooms, dev and gradient.epochs"
        )
    if config.units.kind == "phones" and (config.task != "words" or not config.model.silence_states):
        raise ValueError("phones are units of words with silence between; set task to words, and model.silence_states")
    if config.model.kind == "phone-network" and noises:
        raise ValueError("a phone network generates the noises and rooms that it is trained in; leave them out")


def _check_adaptive(config: Config, noises: Sequence[str], environments: bool) -> None:
    speakers, noisy = config.adaptive.speaker_rounds, config.adaptive.noise_rounds
    if (speakers or noisy) and (config.task != "words" or config.model.kind != "gmm"):
        raise ValueError("adaptive training is for recognisers of Gaussians; set its rounds to 0")
    if sum(map(bool, (speakers, noisy, environments or config.gradient.epochs))) > 1:
        raise ValueError(
            "each kind of adaptive training would undo the other, and neither goes with environments or gradient "
            "training; set gradient.epochs to 0, and keep one kind"
        )
    if noisy and not noises:
        raise ValueError("noise adaptive training learns from noisy copies of the speech; name one or more noises")


def _learn_phones(
    config: Config,
    aligner: PhoneRecognizer,
    recordings: Sequence[Recording],
    environments: Sequence[str],
    fitter: Fitter,
    store: Path,
) -> tuple[PhoneRecognizer, torch.Tensor | None]:
    """Make the system of phones in context. A phone network is trained here, and any other model gets first means."""
    phones, alignments = tie_contexts(aligner, recordings, fitter, store)
    words = sorted({word for recording in recordings for word in recording.truth.split()})
    system = PhoneRecognizer(config, words if len(words) <= MAX_WORDS else [], None, environments, phones=phones)
    calibrate_levels(system, recordings)
    corpus = make_corpus(system, recordings, store, [Augmentation()])
    if not isinstance(system.acoustic_model, PhoneNetwork):
        return system, class_means(corpus, alignments, system.num_classes)
    train_on_frames(system, corpus, alignments, fitter)
    return system, None


def _run(
    stages: Stages,
    recordings: Sequence[Recording],
    held_out: Sequence[Recording],
    store: Path,
    noises: Sequence[Noise],
    snrs_db: Sequence[float],
    rooms: Sequence[Room],
) -> None:
    """EM, then gradients. The noises are mixed into the data, unless the system has an environment for each."""
    system, seed = stages.system, stages.fitter.seed
    augmentations, separate = speeds(system), noises if system.environments else []
    augmentations += [augmentation._replace(room=room) for augmentation in augmentations for room in rooms]
    noisy = [augmentation._replace(noise=noise, snrs_db=snrs_db) for augmentation in augmentations for noise in noises]
    if not separate and not system.config.adaptive.noise_rounds:
        augmentations += noisy
    corpus, aligner = make_corpus(system, recordings, store, augmentations, seed=seed), None
    if isinstance(system, Recognizer):
        aligner, adaptive = stages.words(corpus), system.config.adaptive
        if adaptive.speaker_rounds:
            stages.adaptive(train_across_speakers, corpus, adaptive.speaker_rounds)
        if adaptive.noise_rounds:
            frames = system.config.training.batch_frames
            sounds = Corpus(system, recordings, frames, store, augmentations + noisy, waveforms=True, seed=seed)
            stages.adaptive(train_across_noises, sounds, adaptive.noise_rounds)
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
    if system.config.gradient.epochs:
        known = [recording for recording in held_out if set(system.labels_in(recording.truth)) <= set(system.labels)]
        parts = (recordings, augmentations), (known, [Augmentation()])
        train_corpus, dev_corpus = (make_corpus(system, part, store, forms, True, seed) for part, forms in parts)
        stages.gradients(Batches(train_corpus, dev_corpus, True, seed), aligner)


def _identity(config: Config, seed: int) -> str:
    """What names a run's checkpoints, besides its data. Sections that were added after format 1 count only where
    they are changed, so that the runs of earlier releases still resume.
    """
    settings, defaults = config.to_dict(), Config().to_dict()
    settings["front_end"] = config.front_end.fingerprint()
    if config.scoring.compensation in ("pmc-broad", "pmc-mask"):  # The presets had pmc, and no checkpoint uses any.
        settings["scoring"]["compensation"] = "pmc"
    later = ("signal", "text", "constants", "filter", "units", "phone_network", "adaptive")
    unused = ["search", "detection", "confidence", *(name for name in later if settings[name] == defaults[name])]
    return json.dumps([{name: section for name, section in settings.items() if name not in unused}, seed])


def _read(
    config: Config, train: Manifest, dev: Manifest | None, environments: list[str], seed: int, progress: bool
) -> tuple[AnyModel, list[Recording], list[Recording]]:
    """Make the system for the data's labels, and check all the data."""
    kind, problems = SYSTEMS[config.task], list[str]()
    typed = not config.text.normalize
    rows, dev_rows = (
        [] if part is None else read_rows(part, kind.truth_column, problems, typed) for part in (train, dev)
    )
    if config.adaptive.speaker_rounds:
        problems += [
            f"{row.origin or row}: speaker adaptive training needs its speaker" for row in rows if not row.speaker
        ]
    if kind is Recognizer:
        normalizer = Normalizer((row.text or "" for row in rows), config.text.normalize)
        normalizer.report(row.text or "" for row in (*rows, *dev_rows))
        rows, dev_rows = ([replace(row, text=normalizer(row.text or "")) for row in part] for part in (rows, dev_rows))
    labels = sorted({label for row in rows for label in kind.labels_in(getattr(row, kind.truth_column, ""))})
    if not rows or not (labels or kind is Enhancer):
        raise DataError(*problems or ["the training data has no words"])
    system: AnyModel
    if config.units.kind == "phones":
        system, rows, dev_rows = make_aligner(config, rows, dev_rows)
        PhoneRecognizer(config, [], None, environments, phones=system.phones)  # Refuse a bad config at once.
        mmi = (
            config.gradient.epochs
            and config.gradient.objective in ("mmi", "mpe")
            and config.model.kind != "phone-network"
        )
        if mmi and len(labels) > MAX_WORDS:
            raise ValueError(
                f"MMI and MPE take at most {MAX_WORDS:,} words, not {len(labels):,}; set gradient.epochs to 0"
            )
    else:
        system = kind(config, labels, environments=environments)
    found = check_recordings(SignalChain(system), [*rows, *dev_rows], problems, progress)
    recordings = long_enough(system, found[: len(rows)])
    if dev is None and kind is not Enhancer:
        return system, *_set_aside(system, recordings, seed)
    return system, recordings, [item for item in found[len(rows) :] if item.samples >= samples_needed(system, item)]


def _set_aside(system: AnyModel, recordings: list[Recording], seed: int) -> tuple[list[Recording], list[Recording]]:
    """Split off dev data at random, leaving training more than half of the recordings of every word or speaker."""
    own = set(system.labels)  # Phones can spell a word that training lacks, and their aligner has no labels.
    counts = Counter(label for recording in recordings for label in own.intersection(system.labels_in(recording.truth)))
    spare = Counter({label: (count - 1) // 2 for label, count in counts.items()})
    wanted, aside = min(system.config.training.dev_share * len(recordings), _MAX_SET_ASIDE), set[int]()
    for index in np.random.default_rng(seed).permutation(len(recordings)).tolist():
        labels = own.intersection(system.labels_in(recordings[index].truth))
        if len(aside) < wanted and all(spare[label] for label in labels):
            aside.add(index)
            spare.subtract(labels)
    kept = [recording for index, recording in enumerate(recordings) if index not in aside]
    return kept, [recordings[index] for index in sorted(aside)]
