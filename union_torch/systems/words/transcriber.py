"""The calls that every recogniser has, whatever its engine."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from union_torch._files import PathLike, read_text
from union_torch.decoding.lists import names_a_file
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.words.aligning.aligner import Aligner
from union_torch.systems.words.aligning.results import Alignment
from union_torch.systems.words.live.stream import Stream
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.spotting.spotter import Spotter

_MOST_TEXT_BYTES = 10_000_000


class Transcriber(System[Recognition]):
    """A system whose results are words."""

    truth_column = "text"

    def recognize(self, audio: Audio, sample_rate: int | None = None, **options: Any) -> Recognition:
        """Recognise one recording, with the options of ``recognize_batch``."""
        return self.pipeline(sample_rate, **options).run([audio], sample_rate)[0]

    def recognize_batch(
        self, audio: Iterable[Audio], sample_rate: int | None = None, **options: Any
    ) -> list[Recognition]:
        """Recognise recordings, in batches of like length.

        ``audio`` holds files, rows of a manifest, or samples as tensors or arrays. ``sample_rate`` is that of the
        samples; files tell their own. The keywords are the fields of ``Options``.
        """
        return self.pipeline(sample_rate, **options).run(audio, sample_rate)

    def stream(self, sample_rate: int | None = None, **options: Any) -> Stream:
        """Start to recognise sound that arrives in chunks, at the model's rate if no other is given.

        The keywords are those of ``Stream``, and those of ``recognize_batch``. With
        ``wake``, ``reject`` is on unless you say otherwise.
        """
        rate = self.sample_rate if sample_rate is None else sample_rate
        detect = options.pop("detect", None)
        settings = {name: options.pop(name) for name in Stream.__init__.__kwdefaults__ or () if name in options}
        if settings.get("wake") is not None and options.get("reject") is None:
            options["reject"] = True
        pipeline = self.pipeline(rate, detect=False, **options)
        return Stream(pipeline, rate, self.config.detection.enabled if detect is None else detect, **settings)

    def align(self, audio: Audio, text: str | PathLike, sample_rate: int | None = None, **options: Any) -> Alignment:
        """Find when each word of a transcript is said, in a recording of any length.

        Args:
            audio: A file, a row of a manifest, or samples.
            text: The transcript, or the ``Path`` of a file that holds it. It may lack sentences, or have more.
            sample_rate: That of the samples.
            options: Those of ``recognize_batch`` that concern the sound and its scores, and ``dictionary``.
        """
        if unused := sorted(options.keys() & {"words", "grammar", "n_best", "reject", "beam"}):
            raise ValueError(f"align follows its text, and takes no {unused[0]}; leave it out")
        if not isinstance(text, str | os.PathLike):
            raise ValueError(
                f"text must be the transcript or a Path, not {type(text).__name__}; sample_rate comes after it"
            )
        if isinstance(text, str) and names_a_file(text):
            raise ValueError(f"{text!r} looks like a file, not a transcript; give it as Path({text!r})")
        transcript = text if isinstance(text, str) else read_text(Path(text), _MOST_TEXT_BYTES)
        pipeline = self.pipeline(sample_rate, **options | {"batch_seconds": options.get("batch_seconds") or 60})
        return self._aligner(pipeline, transcript).run(audio, sample_rate)

    def _aligner(self, pipeline: Pipeline[Recognition], text: str) -> Aligner:
        raise ValueError("aligning needs a model that can spell a text, such as english or a CTC network")

    def spot(
        self, audio: Audio, sample_rate: int | None = None, *, false_alarms: float = 1.0, **options: Any
    ) -> list[Recognition]:
        """Find the ``words`` or the ``grammar`` anywhere in a recording of any length.

        Args:
            audio: A file, a row of a manifest, or samples.
            sample_rate: That of the samples.
            false_alarms: How many results an hour of other talk may give. With more, fewer phrases are missed.
            options: Those of ``recognize_batch``.

        Returns:
            A result for each time that one is said, in order, with its ``start``, ``end`` and ``confidence``.
        """
        return list(Spotter(self.pipeline(sample_rate, **options), false_alarms).run(audio, sample_rate))
