"""Moving trained means toward a little new data: MAP and MLLR (Virtanen, Singh and Raj 2013, 11.3 and 11.4)."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch import _distributed
from union_torch._names import look_up
from union_torch._torch_state import repeatable, standard_torch
from union_torch.data import DataError
from union_torch.nn import DiagonalGMM
from union_torch.systems import Recognizer, SpeakerIdentifier
from union_torch.systems.recordings import Manifest, Recording, check_recordings, in_own_labels, read_rows, read_sound
from union_torch.systems.signal_chain import SignalChain
from union_torch.training.corpus import Augmentation, Corpus, long_enough
from union_torch.training.data import Batches, make_corpus, speeds
from union_torch.training.em import EMTraining
from union_torch.training.fitting import Fitter
from union_torch.training.statistics import Statistics

_MLLR_PRIOR_FRAMES = 20.0
_LEAST_SECONDS = 3.0


def accumulate(gmm: DiagonalGMM, log_transitions: Tensor | None, corpus: Corpus) -> Statistics:
    statistics = Statistics(gmm, log_transitions)
    with repeatable(gmm.means.device):
        for index in _distributed.shard(range(len(corpus))):
            statistics.add(*corpus.batch(index).to(gmm.means.device))
    statistics.add_up_ranks()
    return statistics


@torch.no_grad()
def map_means(statistics: Statistics, relevance: float) -> None:
    """Move each mean to the average of its frames and of ``relevance`` copies of itself."""
    gmm = statistics.gmm
    gmm.means.add_(statistics.mean_gradients * gmm.log_variances.exp() / (statistics.dimension_counts + relevance))


@torch.no_grad()
def mllr_means(statistics: Statistics) -> None:
    """Apply to all the means the most likely affine map of each stream, drawn a little toward the identity."""
    gmm = statistics.gmm
    precisions = (-gmm.log_variances.double()).exp()
    parts = gmm.means, statistics.dimension_counts * precisions, statistics.mean_gradients, precisions
    for means, weights, gradients, prior in zip(
        *(part.flatten(0, 1).split(gmm.streams, -1) for part in parts), strict=True
    ):
        inputs = pad(means.double(), (1, 0), value=1)
        curvatures = torch.einsum("gd,gi,gj->dij", weights + prior * _MLLR_PRIOR_FRAMES / len(means), inputs, inputs)
        changes = torch.linalg.pinv(curvatures, hermitian=True) @ (gradients.T @ inputs)[..., None]
        means += inputs @ changes[..., 0].T


@torch.no_grad()
def copy_classes(source: DiagonalGMM, rows: slice, target: DiagonalGMM, places: slice) -> None:
    for old, new in zip(source.parameters(), target.parameters(), strict=True):
        new[places] = old[rows]


@standard_torch(grad=True)
def adapt(
    system: Recognizer,
    data: Manifest,
    *,
    method: Literal["map", "mllr", "mllr+map"] = "mllr+map",
    normalize_text: bool | None = None,
) -> Recognizer:
    """Return a copy of a recogniser, adapted to a new voice or microphone.

    Args:
        system: A recogniser of Gaussians.
        data: A manifest, or its rows. One with no text is first recognised, and adapts to what was heard.
        method: MLLR moves every mean and suits seconds of speech. MAP moves those of the words that were said.
        normalize_text: Whether to normalise the transcripts. The model's ``text.normalize`` if omitted.
    """
    steps = look_up("method", method, {"map": ["map"], "mllr": ["mllr"] * 2, "mllr+map": ["mllr", "mllr", "map"]})
    if not isinstance(system, Recognizer):
        raise ValueError("adapt takes a recogniser; to add a speaker, use enroll")
    system, problems = copy.deepcopy(system), list[str]()
    normalize = system.config.text.normalize if normalize_text is None else normalize_text
    gmm, rows = system.gmm, in_own_labels(system, read_rows(data, None, problems, not normalize), normalize)
    problems += [
        f"{row.origin or row}: the model has no word {word!r}"
        for row in rows
        for word in (row.text or "").split()
        if not _can_say(system, word)
    ]
    pipeline = system.pipeline()
    recordings = [
        recording._replace(truth=pipeline.run([recording.utterance])[0].text)
        if recording.utterance.text is None
        else recording
        for recording in check_recordings(pipeline.signal, rows, problems)
    ]
    with TemporaryDirectory(prefix="union-torch-") as cache:
        corpus = make_corpus(system, long_enough(system, recordings, cover_labels=False), Path(cache), [Augmentation()])
        for step in steps:
            statistics = accumulate(gmm, system.log_transitions, corpus)
            if step == "mllr":
                mllr_means(statistics)
            else:
                map_means(statistics, system.config.model.relevance)
    return system


def _can_say(system: Recognizer, word: str) -> bool:
    try:
        return bool(system.lexicon.chains(word))
    except ValueError:
        return False


@standard_torch(grad=True)
def enroll(system: SpeakerIdentifier, data: Manifest, *, seed: int = 0) -> SpeakerIdentifier:
    """Return a copy of an identifier that also knows the speakers of a manifest. The others stay as they were."""
    if not isinstance(system, SpeakerIdentifier):
        raise ValueError("enroll takes a speaker identifier; to fit a recogniser to a voice, use adapt")
    if system.environments:
        raise ValueError("a model with environments must be trained again to add a speaker")
    problems: list[str] = []
    rows, config = read_rows(data, "speaker", problems), system.config
    names = sorted({row.speaker or "" for row in rows})
    problems += [f"the model already has the speaker {name!r}" for name in names if name in system.labels]
    if not names:
        raise DataError(*problems)
    recordings = check_recordings(SignalChain(system), rows, problems)
    _check_speech(system, recordings)

    added = _with_speakers(system, names)
    copy_classes(system.gmm, slice(-1, None), added.gmm, slice(None))
    with TemporaryDirectory(prefix="union-torch-") as cache:
        corpus = make_corpus(added, long_enough(added, recordings), Path(cache), speeds(added))
        if config.model.enrollment == "map":
            map_means(accumulate(added.gmm, None, corpus), config.model.relevance)
        else:
            mean, variance = (part.detach()[0] for part in added.gmm.moments())
            training = EMTraining(added.gmm, config.training, mean, variance, seed=seed)
            Fitter(_distributed.Job(torch.device("cpu"), 1, 1), "").fit(
                "speakers", training, Batches(corpus, None, False), len(training.schedule)
            )
    joined, known = _with_speakers(system, [*system.labels, *names]), len(system.labels)
    copy_classes(system.gmm, slice(known), joined.gmm, slice(known))
    copy_classes(added.gmm, slice(-1), joined.gmm, slice(known, -1))
    copy_classes(system.gmm, slice(-1, None), joined.gmm, slice(-1, None))
    return joined.to(system.gmm.means.device).eval()


def _check_speech(system: SpeakerIdentifier, recordings: Sequence[Recording]) -> None:
    pipeline, seconds = system.pipeline(), dict.fromkeys((recording.truth for recording in recordings), 0.0)
    for recording in (recording for recording in recordings if seconds[recording.truth] < _LEAST_SECONDS):
        (segments,) = pipeline.segments([pipeline.signal(read_sound(pipeline.signal, recording))[None]])
        seconds[recording.truth] += np.diff(segments.spans).sum() / system.sample_rate
    for name in (name for name, found in seconds.items() if found < _LEAST_SECONDS):
        warnings.warn(
            f"only {seconds[name]:.1f} s of speech was found for {name!r}; about 10 s is needed", stacklevel=3
        )


def _with_speakers(system: SpeakerIdentifier, names: Sequence[str]) -> SpeakerIdentifier:
    other = SpeakerIdentifier(system.config, names, system.thresholds)
    other.front_end.load_state_dict(system.front_end.state_dict())
    return other
