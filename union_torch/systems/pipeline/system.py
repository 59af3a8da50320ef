"""What recognisers and speaker identifiers share: a model that can make its own pipeline."""

from typing import Any, Generic

from torch import Tensor

from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.methods.trained_compensators import NoTableError
from union_torch.systems.model.model import Model
from union_torch.systems.pipeline.decision import Decision, Result
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import Audio


class System(Model, Generic[Result]):
    """The base of :class:`~union_torch.Recognizer` and :class:`~union_torch.SpeakerIdentifier`."""

    def pipeline(self, sample_rate: int | None = None, **options: Any) -> Pipeline[Result]:
        """Check the options once, and make the pipeline that runs with them.

        Args:
            sample_rate: That of ``noise_estimate``, if it is bare samples.
            options: The fields of :class:`~union_torch.systems.Options`.
        """
        return Pipeline(self, Options(**options), self._decision, sample_rate)

    def forward(
        self,
        waveforms: Tensor,
        lengths: Tensor | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = "track",
        **options: Any,
    ) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores ``(batch, frames, classes)`` and their lengths.

        ``waveforms`` are padded, at ``sample_rate``, and ``(batch, samples)`` or ``(batch, channels, samples)``. The
        keywords are the fields of :class:`~union_torch.systems.Options`.
        """
        options |= {"scoring": scoring, "order": order, "compensation": compensation, "noise_estimate": noise_estimate}
        return self.pipeline(self.sample_rate, **options).score(waveforms, lengths)

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> Decision[Result]:
        raise NotImplementedError

    def _check_defaults(self) -> None:
        try:
            self.pipeline()
        except NoTableError:  # It is learnt or loaded later.
            pass
        except ValueError as error:
            error.args = (f"{error}; change scoring.default, scoring.compensation or signal.stages",)
            raise
