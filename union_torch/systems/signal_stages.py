"""Signal stages: from waveforms to waveforms, before any features are made."""

from torch import Tensor, nn


class SignalStage(nn.Module):
    """The base of the stages that run before the front end, such as a filter or a beamformer.

    Args:
        sample_rate: That of the waveforms which it will be given, in Hz.
    """

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        self.sample_rate = sample_rate

    def forward(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """Map padded ``(batch, channels, samples)`` to as many samples, in any number of channels."""
        raise NotImplementedError
