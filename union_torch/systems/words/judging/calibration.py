"""What misfits mean for each kind of model. ``benchmarks/calibration.py`` fits the weights on dev data.

Each kind of terms holds either what was measured or the weight of each measure. ``docs/reference/methods.md`` has the
equations.
"""

from typing import NamedTuple


class PartTerms(NamedTuple):
    """Of a part of a path, which is a pause or two states of a word. They add up to its misfit."""

    is_word: float = 0.0
    total: float = 0.0  # The log of the sum of its frames' misfits.
    peak: float = 0.0  # The largest of them.
    word_mean: float = 0.0  # The mean misfit of its word.
    text_mean: float = 0.0  # That of all the words.
    lead: float = 0.0  # The mean nats by which the best class beats the average one.
    log_parts: float = 0.0  # Of all the words.
    speech: float = 0.0  # How badly silence fits its word.
    shortness: float = 0.0  # One over its frames.
    is_pause: float = 0.0
    pause_total: float = 0.0


class WordTerms(NamedTuple):
    """Of a word. They add up to its misfit."""

    constant: float
    word_doubt: float  # The log-odds against its parts.
    text_doubt: float  # Those against all the parts.
    bad_parts: float  # The log of the count of those that are more likely wrong than right. Many mean other talk.


class MatchTerms(NamedTuple):
    """Of a phrase that was spotted. They add up to the log of the false alarms an hour that are as good."""

    constant: float
    parts: float
    sum_of_totals: float
    sum_of_peaks: float
    sum_of_text_means: float
    sum_of_leads: float
    sum_of_pauses: float
    log_parts: float
    text_mean: float
    worst_total: float
    worst_peak: float
    mean_lead: float
    log_frames: float
    mean_speech: float
    speech_before: float
    speech_after: float
    stands_alone: float


class Calibration(NamedTuple):
    """The weights for one kind of model.

    Attributes:
        talk: The misfit of a frame under the model of any speech.
        spotted: The same where phrases are spotted. It lets worse fits be considered.
        chosen: The share of the alarms that phrases get which people choose, and which are not cut from other talk.
    """

    part: PartTerms
    word: WordTerms
    alarms: MatchTerms
    talk: float = 0.2
    spotted: float = 0.3
    chosen: float = 1.0


# fmt: off
PHONE_NETWORK = Calibration(
    PartTerms(
        is_word=-0.4145, total=0.0504, peak=0.3393, word_mean=0.2075, text_mean=0.2383, lead=0.0295, log_parts=-0.0833,
        speech=-0.4513, shortness=0.0431, is_pause=-0.1156, pause_total=0.1225,
    ),
    WordTerms(constant=0.094, word_doubt=0.0301, text_doubt=-0.023, bad_parts=0.0825),
    MatchTerms(
        constant=9.2407, parts=-0.7693, sum_of_totals=-0.2125, sum_of_peaks=1.3555, sum_of_text_means=0.0026,
        sum_of_leads=0.0281, sum_of_pauses=1.1155, log_parts=-2.4084, text_mean=17.7593, worst_total=0.1928,
        worst_peak=1.3646, mean_lead=-0.036, log_frames=-0.517, mean_speech=-15.4485, speech_before=0.6096,
        speech_after=0.6968, stands_alone=-1.7893,
    ),
    talk=0.3,
    spotted=0.4,
    chosen=0.3,
)
GAUSSIANS = Calibration(
    PartTerms(
        is_word=-0.1098, total=0.0431, peak=-0.0081, word_mean=0.2935, text_mean=0.459, lead=0.0, log_parts=-0.0214,
        speech=0.2905, shortness=-0.0036, is_pause=-0.1509, pause_total=0.0972,
    ),
    WordTerms(constant=0.1248, word_doubt=0.0144, text_doubt=-0.0113, bad_parts=0.0393),
    MatchTerms(
        constant=7.2621, parts=-0.1938, sum_of_totals=0.0811, sum_of_peaks=0.0468, sum_of_text_means=0.4049,
        sum_of_leads=0.0, sum_of_pauses=0.243, log_parts=-4.0583, text_mean=27.0501, worst_total=-0.553,
        worst_peak=1.2841, mean_lead=0.0, log_frames=-0.8005, mean_speech=5.7807, speech_before=0.8797,
        speech_after=0.553, stands_alone=-0.6163,
    ),
)
CTC = Calibration(
    PartTerms(
        is_word=-0.044, total=0.0683, peak=0.2287, word_mean=0.0539, text_mean=-0.0718, lead=0.0, log_parts=-0.0804,
        speech=0.3934, shortness=0.0511, is_pause=-0.1481, pause_total=0.1485,
    ),
    WordTerms(constant=0.0441, word_doubt=0.0172, text_doubt=0.0055, bad_parts=0.0),
    MatchTerms(
        constant=3.3837, parts=-0.2273, sum_of_totals=0.0725, sum_of_peaks=0.2759, sum_of_text_means=0.5801,
        sum_of_leads=0.0, sum_of_pauses=0.8984, log_parts=-2.8443, text_mean=9.0608, worst_total=0.8167,
        worst_peak=0.8485, mean_lead=0.0, log_frames=0.5091, mean_speech=-4.2121, speech_before=0.2164,
        speech_after=1.0386, stands_alone=-0.0789,
    ),
)
# fmt: on
