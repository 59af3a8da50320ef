"""From any input to the one waveform that a front end hears."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from union_torch import registry
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.data.audio import mix_channels
from union_torch.functional._checks import resolve_lengths
from union_torch.systems.sound.inputs import Audio, audio_name, to_channels
from union_torch.systems.sound.stages import make_stages, stage_names

UNION, BEAMFORM = "union", "beamform"  # The ways to hear all the channels.


class Listener(Protocol):
    """What the sound's half needs to know of a model."""

    config: Config
    labels: list[str]
    truth_column: ClassVar[str]

    @property
    def sample_rate(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def shortest(self) -> int: ...


class SignalChain:
    """Reads audio for a model, runs its signal stages, and mixes the channels that are left.

    Args:
        model: Gives the rate, the device and the usual stages.
        stages: Others, as a list or joined by commas.
        enhance: Whether to put the enhancer first, or after a beamformer, if it is not among them.
        channel: As in :class:`~union_torch.systems.Options`.
    """

    def __init__(
        self,
        model: Listener,
        stages: Sequence[str] | str | None = None,
        *,
        enhance: bool = False,
        channel: int | str | None = None,
    ) -> None:
        self.model, names = model, stage_names(model.config.signal.stages if stages is None else stages)
        if channel == BEAMFORM and BEAMFORM not in names:  # Dereverberation does best on all the microphones.
            names.insert(names[:1] == ["dereverberate"], BEAMFORM)
        if enhance and "union" not in names:
            # It would change each microphone in its own way, which steering cannot follow.
            joining = (place for place, name in enumerate(names, 1) if _stage_that(name, "joins"))
            names.insert(next(joining, 0), "union")
        for name in names:
            if _stage_that(name, "separates"):
                raise ValueError(
                    f"the signal stage {name} gives a channel for each talker; write them with union-torch enhance, "
                    "and then pick one with --channel"
                )
            if _stage_that(name, "joins") and channel not in (None, BEAMFORM):
                raise ValueError(
                    f"the signal stage {name} joins all the channels, so it cannot go with channel {channel}"
                )
        self.stages = [(name, stage.to(model.device)) for name, stage in make_stages(names, model.sample_rate)]

    def read(self, audio: Audio, sample_rate: int | None = None, channel: int | str | None = None) -> np.ndarray:
        """``(channels, samples)`` at the model's rate. If nothing needs the channels apart, they are mixed at once."""
        rate, needed = self.model.sample_rate, self.model.shortest
        channels = to_channels(audio, sample_rate, rate, None if isinstance(channel, str) else channel)
        if channels.shape[1] < needed:
            raise ValueError(
                f"{audio_name(audio)} lasts {1000 * channels.shape[1] / rate:.3g} ms, "
                f"which is shorter than one frame of {1000 * needed / rate:.3g} ms"
            )
        return channels if self.stages or isinstance(channel, str) else mix_channels(channels)[None]

    def steps(self, channels: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The input, then what each stage makes of the last."""
        yield "input", channels
        for name, stage in self.stages:
            with standard_torch(grad=False):
                batch = torch.tensor(channels, device=self.model.device)[None]
                channels = apply_stage(name, stage, batch)[0].float().numpy(force=True)
            yield name, channels

    def after_stages(self, channels: np.ndarray) -> np.ndarray:
        return deque(self.steps(channels), maxlen=1)[0][1]

    def __call__(self, channels: np.ndarray) -> np.ndarray:
        return mix_channels(self.after_stages(channels))


def _stage_that(spec: str, does: str) -> bool:
    return getattr(registry.signal_stages[spec.partition(":")[0]].factory, does, False)


def apply_stage(name: str, stage: torch.nn.Module, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
    result = stage(waveforms, resolve_lengths(lengths, waveforms.shape[:1], waveforms.shape[-1], waveforms.device))
    if result.dim() != 3 or result.shape[::2] != waveforms.shape[::2]:
        raise ValueError(
            f"the signal stage {name} must keep the batch and the samples of (batch, channels, samples), "
            f"but turned {tuple(waveforms.shape)} into {tuple(result.shape)}"
        )
    return result
