"""Where the modules of earlier releases have gone. A pickle names the module of each class that it holds."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# For each package, an old module and the modules that have its contents now.
_MODULES = {
    "nn": {"_whitening": ["repair.buffers"]},
    "systems": {
        "acoustic_models": ["model.acoustic_models"],
        "base": ["pipeline.system"],
        "compensators": ["methods.compensators"],
        "ctc_recognizer": ["pretrained.ctc_recognizer"],
        "decision": ["pipeline.decision"],
        "detector": ["sound.detector"],
        "enhancer": ["enhancement.enhancer"],
        "enhancing": ["enhancement.stages"],
        "fragment_decoding": ["methods.fragment_decoding"],
        "free_reading": ["pretrained.free_reading"],
        "identifier": ["speakers.identifier"],
        "learned": ["model.tables"],
        "model": ["model.model"],
        "nmf_stage": ["sound.nmf_stage"],
        "noise_estimates": ["methods.noise_estimates"],
        "observation": ["methods.observation", "model.info"],
        "options": ["pipeline.options", "methods.parsing"],
        "path_scorers": ["methods.path_scorers"],
        "phone_recognizer": ["words.phone_recognizer"],
        "phones": ["words.phones"],
        "pipeline": ["pipeline.pipeline", "pipeline.trace"],
        "pipeline.kept": ["pipeline.cache"],
        "recognizer": ["words.recognizer"],
        "recordings": ["sound.recordings"],
        "room_stages": ["sound.room_stages"],
        "scorers": ["methods.scorers"],
        "segments": ["sound.segments", "sound.windows"],
        "signal_chain": ["sound.chain"],
        "signal_stages": ["sound.stages"],
        "speaker_ranking": ["speakers.ranking"],
        "streaming": ["words.live.stream"],
        "trained_compensators": ["methods.trained_compensators"],
        "word_search": ["words.results", "words.search", "words.stitching"],
    },
    "training": {
        "adaptation": ["adaptation.workflow"],
        "enrollment": ["adaptation.enrollment"],
        "learning": ["compensation_tables"],
    },
}
# Classes that an old pickle may hold, and those that take their state now.
_RENAMED = {
    "_Network": "CTCNetwork",
    "_Samples": "FeatureExtractor",
    "Kept": "ModelCache",
    "StreamWhitening": "FittedBuffers",
}


def keep_old_modules(package: str) -> None:
    """Let each old module of a package be imported. One whose name is now a folder's gains its old contents."""
    for old, homes in _MODULES[package.rpartition(".")[2]].items():
        module = sys.modules.setdefault(f"{package}.{old}", ModuleType(f"{package}.{old}"))
        module.__getattr__ = partial(_find, module.__name__, [f"{package}.{home}" for home in homes])  # type: ignore[method-assign]


def _find(old: str, homes: Sequence[str], name: str) -> Any:
    if not name.startswith("__"):  # Tools ask every module for such names as __file__.
        for home in map(import_module, homes):
            if hasattr(home, present := _RENAMED.get(name, name)):
                return getattr(home, present)
    raise AttributeError(f"module {old!r} has no attribute {name!r}")
