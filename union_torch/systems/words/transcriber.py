"""The calls that every recogniser has, whatever its engine."""

from collections.abc import Iterable
from typing import Any

from union_torch.registry import roles
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.streaming import Stream


class Transcriber(System[Recognition]):
    """A system whose results are words."""

    truth_column = "text"

    def recognize(self, audio: Audio, sample_rate: int | None = None, **options: Any) -> Recognition:
        """Recognise one recording, with the options of :meth:`recognize_batch`."""
        return self.pipeline(sample_rate, **options).run([audio], sample_rate)[0]

    def recognize_batch(
        self,
        audio: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = roles.USUAL_NOISE_ESTIMATE,
        channel: int | str | None = None,
        n_best: int = 1,
        **options: Any,
    ) -> list[Recognition]:
        """Recognise recordings, which is faster than one at a time.

        ``audio`` holds files, rows of a manifest, or samples as tensors or arrays. ``sample_rate`` is that of the
        samples; files tell their own. The keywords are the fields of :class:`~union_torch.systems.Options`.
        """
        options |= {"scoring": scoring, "order": order, "compensation": compensation, "noise_estimate": noise_estimate}
        return self.pipeline(sample_rate, channel=channel, n_best=n_best, **options).run(audio, sample_rate)

    def stream(self, sample_rate: int | None = None, **options: Any) -> Stream:
        """Start to recognise sound that arrives in chunks, at the model's rate if no other is given.

        The keywords are those of :meth:`recognize_batch`.
        """
        rate, detect = self.sample_rate if sample_rate is None else sample_rate, options.pop("detect", None)
        pipeline = self.pipeline(rate, detect=False, **options)
        return Stream(pipeline, rate, self.config.detection.enabled if detect is None else detect)
