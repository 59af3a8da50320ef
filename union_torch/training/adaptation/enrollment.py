"""Adding people to a speaker identifier."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from union_torch import _distributed
from union_torch._torch_state import standard_torch
from union_torch.data import DataError
from union_torch.systems import SpeakerIdentifier
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import Manifest, Recording, check_recordings, read_rows, read_sound
from union_torch.training.adaptation.means import accumulate, copy_classes, map_means
from union_torch.training.corpus import long_enough
from union_torch.training.data import Batches, make_corpus, speeds
from union_torch.training.em import EMTraining
from union_torch.training.fitting import Fitter

_LEAST_SECONDS = 3.0


@standard_torch(grad=True)
def enroll(system: SpeakerIdentifier, data: Manifest, *, seed: int = 0, replace: bool = False) -> SpeakerIdentifier:
    """Return a copy of an identifier that also knows the speakers of a manifest. The others stay as they were.

    With ``replace``, a speaker whom it already has gets the new voice in place of the old.
    """
    if not isinstance(system, SpeakerIdentifier):
        raise ValueError("enroll takes a speaker identifier; to fit a recogniser to a voice, use adapt")
    if system.environments:
        raise ValueError("a model with environments must be trained again to add a speaker")
    problems: list[str] = []
    rows, config = read_rows(data, "speaker", problems), system.config
    names = sorted({row.speaker or "" for row in rows})
    if known_already := [name for name in names if name in system.labels]:
        if replace:
            system = system.without(known_already)
        else:
            problems += [
                f"the model already has the speaker {name!r}; give --replace to change their voice"
                for name in known_already
            ]
    if not names:
        raise DataError(*problems)
    recordings = _with_speech(system, check_recordings(SignalChain(system), rows, problems))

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


def _with_speech(system: SpeakerIdentifier, recordings: Sequence[Recording]) -> list[Recording]:
    """Those that hold any. A voice that was made of a ring tone or of silence would be nobody's."""
    pipeline, kept, empty = system.pipeline(), list[Recording](), list[Recording]()
    seconds = dict.fromkeys((recording.truth for recording in recordings), 0.0)
    for recording in recordings:
        found = 0.0
        if recording.samples >= system.shortest:
            (segments,) = pipeline.segments([pipeline.signal(read_sound(pipeline.signal, recording))[None]])
            found = sum(stop - start for start, stop in segments.spans.tolist()) / system.sample_rate
        (kept if found else empty).append(recording)
        seconds[recording.truth] += found
    if lost := [own for own in empty if not seconds[own.truth]]:
        raise DataError(*(f"{own.utterance} holds no speech, so {own.truth!r} cannot be enrolled" for own in lost))
    for recording in empty:
        warnings.warn(f"{recording.utterance} holds no speech, and is left out", stacklevel=3)
    for name in (name for name, found in seconds.items() if found < _LEAST_SECONDS):
        warnings.warn(
            f"only {seconds[name]:.1f} s of speech was found for {name!r}; about 10 s is needed", stacklevel=3
        )
    return kept


def _with_speakers(system: SpeakerIdentifier, names: Sequence[str]) -> SpeakerIdentifier:
    other = SpeakerIdentifier(system.config, names, system.thresholds)
    other.front_end.load_state_dict(system.front_end.state_dict())
    other.learned = copy.deepcopy(system.learned)
    return other
