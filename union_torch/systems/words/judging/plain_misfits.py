"""Telling sound that plainly fits no phrase from a phrase that is hard to hear.

A low confidence alone cannot, since a right answer in a babble has one too. But in a babble the model is unsure of
every frame, while in clear speech of other words it is sure, and the phrase falls far behind. The constants are from
dev data.
"""

import math
from statistics import fmean

from union_torch.config import DetectionConfig
from union_torch.systems.sound.segments import SpeechOdds
from union_torch.systems.words.stitching import WordString

LEAST_CONFIDENCE = 1e-4  # That of any words that are not plainly wrong.
_UNSURE, _FAR_BEHIND_NATS = 0.03, 4.75
_DOUBTFUL, _LEAST_FOR_SPEECH = 0.1, 7.0
_HOPELESS, _CLEAR_LEAD = 5e-4, 5.0  # As for a clear "lock" where only "unlock" is listed.
# One wrong word makes any text hopeless. Beyond a command's length, the others are still worth giving.
_COMMAND_WORDS, _FAIR_WORDS = 4, 0.5


def zero_if_plainly_wrong(string: WordString) -> WordString:
    """The string with a confidence of exactly 0 if it is, and otherwise with at least ``LEAST_CONFIDENCE``."""
    if not string.words:
        return string
    is_far_behind = string.confidence < _UNSURE and string.behind > _FAR_BEHIND_NATS
    is_hopeless = string.confidence < _HOPELESS and string.lead > _CLEAR_LEAD
    is_hopeless &= len(string.words) <= _COMMAND_WORDS or fmean(word.confidence for word in string.words) < _FAIR_WORDS
    return string._replace(confidence=0.0 if is_far_behind or is_hopeless else max(string.confidence, LEAST_CONFIDENCE))


def is_other_sound(string: WordString, speech: SpeechOdds, settings: DetectionConfig) -> bool:
    """Whether a cry or a bark has fooled the detector. A model that has heard such sounds takes them for silence."""
    if not (settings.lead_weight and speech.reaches(settings.sure)):  # Where it was unsure, the words had to be sure.
        return False
    for_speech = string.lead + float(speech.log_odds.max(initial=-math.inf))
    return string.confidence < _DOUBTFUL and for_speech < _LEAST_FOR_SPEECH
