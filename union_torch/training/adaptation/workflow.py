"""Fitting a trained recogniser to a new voice or microphone."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from union_torch import registry
from union_torch._torch_state import repeatable, standard_torch
from union_torch.decoding.graphs import can_say
from union_torch.registry import roles
from union_torch.systems import Pipeline, Recognition, Recognizer
from union_torch.systems.sound.recordings import Manifest, Recording, check_recordings, in_own_labels, read_rows
from union_torch.training.corpus import Corpus, long_enough

_NETWORK_FRAMES = 1000  # In a batch, so that a minute of speech makes several.


@standard_torch(grad=True)
def adapt(
    system: Recognizer,
    data: Manifest,
    *,
    method: str | None = None,
    normalize_text: bool | None = None,
    **options: Any,
) -> Recognizer:
    """Return a copy of a recogniser, adapted to a new voice or microphone.

    Args:
        system: A recogniser of Gaussians, or a phone network such as ``english``.
        data: A manifest, or its rows. One with no text is first recognised, and adapts to what was heard.
        method: An adaptation, or several joined by ``+``. If omitted, ``mllr+map`` for Gaussians and ``fine-tune``
            for a phone network.
        normalize_text: Whether to normalise the transcripts. The model's ``text.normalize`` if omitted.
        options: For recognising the recordings that have no text, such as ``words`` or ``grammar``. A
            ``dictionary`` also serves the transcripts.
    """
    if not isinstance(system, Recognizer):
        raise ValueError("adapt takes a recogniser; to add a speaker, use enroll")
    steps = _steps(method or _usual_method(system))
    for step in steps:
        step.check(system.provides)
    system, problems = copy.deepcopy(system), list[str]()
    normalize = system.config.text.normalize if normalize_text is None else normalize_text
    pipeline = system.pipeline(**options)
    dictionary = system._dictionary(pipeline.options)  # noqa: SLF001
    usual, lexicon = system.lexicon, system._lexicon_with(dictionary)  # noqa: SLF001
    own = () if dictionary is None else dictionary.words
    rows = in_own_labels(system, read_rows(data, None, problems, not normalize), normalize, own)
    problems += [
        f"{row.origin or row}: the model has no word {word!r}"
        for row in rows
        for word in (row.text or "").split()
        if not can_say(lexicon, word)
    ]
    recordings = check_recordings(pipeline.signal, rows, problems)
    if "gaussians" in system.provides or system.labels or pipeline.options.grammar or pipeline.options.words:
        recordings = _with_guessed_text(pipeline, recordings)
    system.lexicon = lexicon
    with TemporaryDirectory(prefix="union-torch-") as cache, repeatable(system.device):
        frames = _NETWORK_FRAMES if "phone-network" in system.provides else system.config.training.batch_frames
        corpus = Corpus(system, long_enough(system, recordings, cover_labels=False), frames, Path(cache))
        for step in steps:
            step.build(system, corpus)
    system.lexicon = usual
    return system


def _with_guessed_text(pipeline: Pipeline[Recognition], recordings: Sequence[Recording]) -> list[Recording]:
    """One whose words are rejected is left out, or its speech would be learnt as silence."""
    kept = []
    for recording in recordings:
        if recording.utterance.text is not None:
            kept.append(recording)
        elif (result := pipeline.run([recording.utterance])[0]).rejected:
            warnings.warn(f"{recording.utterance} fits none of the phrases, and is left out", stacklevel=4)
        else:
            kept.append(recording._replace(truth=result.text))
    if not kept:
        raise ValueError("no recording fits any of the phrases; give their text in a manifest")
    return kept


def _steps(method: str) -> list[registry.Entry]:
    return [registry.adaptations[name.strip()] for name in method.split("+")]


def _usual_method(system: Recognizer) -> str:
    """Or if none suits, the last, which is then refused with its reason."""
    for method in roles.USUAL_ADAPTATIONS:
        if all(step.suits(system.provides) for step in _steps(method)):
            break
    return method
