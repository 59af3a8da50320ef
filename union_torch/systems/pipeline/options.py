"""What a caller may choose for a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from union_torch._files import PathLike
from union_torch.config import Config
from union_torch.decoding import Grammar
from union_torch.registry import roles
from union_torch.systems.sound.inputs import Audio

# These serve every engine.
SOUND_OPTIONS = ("channel", "stages", "enhance", "detect", "batch_seconds", "together", "progress")
_MAX_N_BEST = 1000


@dataclass(frozen=True)
class Options:
    """How to run a model. ``None`` stands for the model's own default.

    Attributes:
        scoring: The scorer, as ``NAME``, ``NAME:ARGUMENT`` or ``segment+SCORER``.
        order: The order for ``union``, or the highest order for a scorer that chooses its own.
        compensation: The model's default if this and ``scoring`` are both omitted; none if only this is.
        noise_estimate: ``"track"``, ``"first"``, ``"minimum"``, ``"learned"``, or a recording of the noise alone.
        channel: The channel to hear, from 1; ``"union"`` to run each through the model and unite them; or
            ``"beamform"`` to steer them at the speech. Their mix if omitted.
        stages: The signal stages to run before the front end, in order: a list, or names joined by commas.
        grammar: What a recogniser may answer: a JSGF file, JSGF text, or a ``Grammar``.
        words: Or else phrases, of which exactly one is said: a list, text that parts them by commas, or the ``Path``
            of a file with one on each line.
        dictionary: For a model of phones, a file of pronunciations that come before its own.
        beam: How far a path may fall behind the best before the search drops it. ``inf`` makes the search exact.
        enhance: Whether the model hears the sound both as it came and through the built-in enhancer, and unites them.
        n_best: How many distinct strings a recogniser finds.
        reject: Whether a recogniser gives no words where its confidence is low, and an identifier answers "none of
            them" for a recording that suits nobody. For a recogniser it may be the least confidence to keep. If it is
            omitted, only sound that plainly fits none of the phrases gives no words. ``False`` forces a choice.
        detect: Whether the model hears only what the speech detector finds.
        batch_seconds: The most sound in a batch, padding included. If omitted, it is what fits the device's budget.
        together: Whether each recording is a list of recordings of one event, to be brought into step and united.
            Bare samples in it may be given as ``(samples, rate)``.
        language: That of the speech, as ``"de"`` or ``"german"``, for a network that knows several. It finds that
            itself if omitted.
        progress: Whether to show how much sound has been heard, on standard error.
        threshold: For an identifier, the least margin at which it names a speaker or accepts a claim, in place of its
            own. It turns ``reject`` on.
    """

    scoring: str | None = None
    order: int | None = None
    compensation: str | None = None
    noise_estimate: Audio = roles.USUAL_NOISE_ESTIMATE
    channel: int | str | None = None
    stages: Sequence[str] | str | None = None
    n_best: int = 1
    reject: bool | float | None = None
    grammar: PathLike | Grammar | None = None
    words: Sequence[str] | PathLike | None = None
    dictionary: PathLike | None = None
    beam: float | None = None
    enhance: bool = False
    detect: bool | None = None
    batch_seconds: float | None = None
    together: bool = False
    language: str | None = None
    progress: bool = False
    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.together:
            if self.channel not in (None, roles.UNITED):
                raise ValueError(f"together unites the recordings, so it cannot go with channel {self.channel}")
            object.__setattr__(self, "channel", roles.UNITED)
        if isinstance(self.channel, str) and self.channel not in (roles.UNITED, roles.BEAMFORMER):
            ways = f"{roles.UNITED!r} or {roles.BEAMFORMER!r}"
            raise ValueError(f"channel must be a number from 1, {ways}, not {self.channel!r}")
        if self.beam is not None and not self.beam > 0:
            raise ValueError(f"beam must be above 0, not {self.beam}")
        if self.batch_seconds is not None and not self.batch_seconds > 0:
            raise ValueError(f"batch_seconds must be above 0, not {self.batch_seconds}")
        if self.grammar is not None and self.words is not None:
            raise ValueError("give a grammar or words, not both")
        if self.reject is not None and not 0 <= self.reject <= 1:
            raise ValueError(f"reject must be true, false or a confidence from 0 to 1, not {self.reject}")
        if self.threshold is not None and math.isnan(self.threshold):
            raise ValueError("threshold must be a number, not NaN")
        if not 1 <= self.n_best <= _MAX_N_BEST:
            raise ValueError(f"n_best must be between 1 and {_MAX_N_BEST}, not {self.n_best}")

    def least_confidence(self, config: Config) -> float:
        """The confidence below which a recogniser of that config gives no words."""
        return config.confidence.threshold if self.reject is True else float(self.reject or 0)
