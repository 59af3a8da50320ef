"""From a config and manifests to a trained system."""

import json
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from union_torch import _distributed
from union_torch._files import PathLike
from union_torch._signals import stopping_on_signals
from union_torch._torch_state import repeatable, standard_torch
from union_torch.config import Config
from union_torch.data import Noise, Room
from union_torch.migrations.model_files import settings_that_name_checkpoints
from union_torch.systems.loading import AnyModel
from union_torch.systems.sound.recordings import Manifest
from union_torch.training.fitting import Fitter
from union_torch.training.kinds.enhancer import EnhancerRecipe
from union_torch.training.kinds.phones import PhonesRecipe
from union_torch.training.kinds.recipe import Recipe
from union_torch.training.kinds.request import Request
from union_torch.training.kinds.speakers import SpeakersRecipe
from union_torch.training.kinds.words import WordsRecipe

_RECIPES: dict[str, type[Recipe]] = {
    "words": WordsRecipe,
    "phones": PhonesRecipe,
    "speakers": SpeakersRecipe,
    "enhancement": EnhancerRecipe,
}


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
        noises: Specs of noises to train in too, as ``union_torch.data.Noise.parse`` takes them.
        snrs_db: The levels of those noises. Each noisy copy gets one.
        rooms: Specs of rooms to train in too, as ``union_torch.data.Room.parse`` takes them.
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
    rate = config.front_end.sample_rate
    sources, places = [Noise.parse(spec, rate) for spec in noises], [Room.parse(spec, rate) for spec in rooms]
    request = Request(config, sources, snrs_db, places, environments, dev is not None, seed, progress)
    with TemporaryDirectory(prefix="union-torch-") as temporary:
        recipe = _RECIPES[config.kind](request, Path(cache or temporary))
        job = _distributed.launch(device, devices, nodes)
        em_alone = recipe.config.unchecked({"gradient.epochs": 0})
        identity, shorter = (
            json.dumps([settings_that_name_checkpoints(own), seed]) for own in (recipe.config, em_alone)
        )
        with torch.random.fork_rng(devices=[]), repeatable(job.device):
            torch.default_generator.manual_seed(seed)
            recipe.read(train, dev)
            recipe.fit(Fitter(job, identity, seed, checkpoints, metrics, progress, shorter))
    recipe.system.to(job.device).eval()
    recipe.tune()
    return recipe.system.cpu()
