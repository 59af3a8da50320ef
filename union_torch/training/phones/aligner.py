"""The first steps toward a model of phones: spell the transcripts, align them, and tie the contexts."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from union_torch.config import Config, FrontEndConfig, ModelConfig, TrainingConfig
from union_torch.data import DataError, Utterance
from union_torch.data.dictionary import Dictionary
from union_torch.decoding.phones import without_context
from union_torch.registry import roles
from union_torch.systems import PhoneRecognizer
from union_torch.systems.sound.recordings import Recording
from union_torch.systems.words.phones import Phones
from union_torch.training.corpus import Augmentation
from union_torch.training.data import calibrate_levels, feature_moments, make_corpus
from union_torch.training.fitting import Fitter
from union_torch.training.phones.alignment import Alignments, FrameLabels, align, contexts, sum_by_key
from union_torch.training.phones.tying import tie
from union_torch.training.stages import Stages

_MAX_PHONES = 200
_FIRST_SECONDS, _SHORT_SECONDS = 4000, 8  # A flat start needs little speech, and does best on short recordings.


def make_aligner(
    config: Config, rows: Sequence[Utterance], dev_rows: Sequence[Utterance]
) -> tuple[PhoneRecognizer, list[Utterance], list[Utterance]]:
    """Untrained Gaussians for the phones without context, and the rows that they can spell."""
    dictionary = Dictionary.load(config.units.dictionary)
    words = sorted({word for row in (*rows, *dev_rows) for word in (row.text or "").split()})
    dictionary = dictionary.with_words(dictionary.guess(word for word in words if not dictionary[word]))
    rows = spellable(rows, {word for word in words if not dictionary[word]}, f"are not in {config.units.dictionary}")
    heard = {word for row in rows for word in (row.text or "").split()}
    names = sorted({phone for word in heard for phones in dictionary[word] for phone in phones})
    if not 0 < len(names) <= _MAX_PHONES:
        raise DataError(f"the training words have {len(names)} phones or letters; a model takes 1 to {_MAX_PHONES}")
    unheard = {word for word in words if not any({*names}.issuperset(phones) for phones in dictionary[word])}
    dev_rows = spellable(dev_rows, unheard, "cannot be spelt in the phones of the training data")

    timing = {name: getattr(config.front_end, name) for name in ("sample_rate", "frame_length", "hop_length")}
    settings = replace(
        Config().unchecked({"scoring.default": roles.PLAIN_SCORER}),
        front_end=FrontEndConfig(
            roles.ALIGNER_FRONT_END,
            channels=26,
            coefficients=13,
            deltas=2,
            separate_deltas=False,
            subtract_mean=True,
            **timing,
        ),
        model=ModelConfig(gaussians=16, states=config.model.states, silence_states=config.model.silence_states),
        training=TrainingConfig(
            initial_iterations=config.training.initial_iterations,
            iterations=2,
            batch_frames=config.training.batch_frames,
            dev_share=config.training.dev_share,
        ),
        signal=config.signal,
        units=config.units,
    )
    phones = Phones(names, without_context(len(names), config.model.states), dictionary, config.model.silence_states)
    return PhoneRecognizer(settings, [], phones=phones), rows, dev_rows


def spellable(rows: Sequence[Utterance], unknown: set[str], reason: str) -> list[Utterance]:
    kept = [row for row in rows if unknown.isdisjoint((row.text or "").split())]
    if len(kept) < len(rows):
        words = sorted(unknown.intersection(word for row in rows for word in (row.text or "").split()))
        problem = f"{len(rows) - len(kept)} of {len(rows)} recordings have words that {reason}"
        listed = ", ".join(words[:10]) + (f" and {len(words) - 10} more" if len(words) > 10 else "")
        if 2 * len(kept) < len(rows):
            raise DataError(f"{problem}: {listed}. Give --units.dictionary a file that has them, or letters")
        warnings.warn(f"{problem}, and are left out: {listed}", stacklevel=3)
    return kept


def tie_contexts(
    aligner: PhoneRecognizer, recordings: Sequence[Recording], fitter: Fitter, store: Path
) -> tuple[Phones, Alignments]:
    """Train the aligner. Returns the phones in context, and an alignment to their classes for each plain batch."""
    rate, phones = aligner.sample_rate, aligner.phones
    longest = max(_SHORT_SECONDS * rate, np.median([recording.samples for recording in recordings]))
    short = [recording for recording in recordings if recording.samples <= longest]
    short = short[:: max(1, round(sum(recording.samples for recording in short) / rate / _FIRST_SECONDS))]
    calibrate_levels(aligner, short)
    first = make_corpus(aligner, short, store, [Augmentation()])
    Stages(aligner, fitter, feature_moments(aligner, short)).em("aligner", aligner.gmm, first, aligner.log_transitions)

    corpus, (count, states) = make_corpus(aligner, recordings, store, [Augmentation()]), phones.tying.shape[1::2]
    alignments = align(aligner.to(fitter.job.device), corpus, fitter.progress)
    keys, sums = sum_by_key(corpus, alignments, lambda alignment: contexts(alignment, count, states))
    seen = np.stack(np.unravel_index(keys[keys >= 0], phones.tying.shape), 1)
    tied = replace(
        phones, tying=tie(seen, sums[keys >= 0], count, states, aligner.config.units.classes - phones.silence_states)
    )

    def in_context(alignment: FrameLabels) -> FrameLabels:
        places, silence = contexts(alignment, count, states), alignment.classes + (tied.classes - phones.classes)
        return alignment._replace(classes=np.where(places >= 0, tied.tying.flat[places], silence))

    return tied, [list(map(in_context, batch)) for batch in alignments]
