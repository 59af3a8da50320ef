"""Front ends whose features are linear in the log mel spectrum."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from union_torch.functional import features as spectral
from union_torch.nn._building import built_on_cpu
from union_torch.nn.extractor import FeatureExtractor


class FrontEnd(FeatureExtractor):
    """Features that are a linear map of the log mel spectrum, in bands, followed by their deltas.

    Args:
        transform: The map, ``(static features, mel channels)``.
        band_sizes: How many consecutive static features each band has.
        deltas: 0 for static features alone, 1 to add deltas, 2 to add delta-deltas too.
        delta_window: Frames each way for the deltas.
        separate_deltas: Whether deltas are streams of their own, or share the stream of their band.
        subtract_mean: Whether to subtract each recording's mean from its static features.
        normalize_variance: Whether to do that, and also divide them by their deviations.
        settings: Those of ``FeatureExtractor``, from ``sample_rate`` on.

    Attributes:
        streams: The size of each stream of the features.
        stream_channels: The share that each mel channel has in each stream, ``(streams, channels)``.
        keeps_level: Whether the transform's output changes with the gain.
        is_log_mel: Whether the transform is the identity.
        cepstral_indices: How often each row of the transform changes sign, which is its index in a cepstrum.
    """

    transform: Tensor
    layout: Tensor | None
    stream_channels: Tensor
    normalize_variance = False

    @built_on_cpu
    def __init__(
        self,
        transform: Tensor,
        band_sizes: Sequence[int],
        *,
        deltas: int = 1,
        delta_window: int = 2,
        separate_deltas: bool = True,
        subtract_mean: bool = False,
        normalize_variance: bool = False,
        **settings: Any,
    ) -> None:
        check_deltas(deltas, delta_window)
        kinds = torch.arange((deltas + 1) * len(transform)).view(deltas + 1, -1)
        if separate_deltas:
            streams = [band for kind in kinds for band in kind.split(list(band_sizes))]
        else:
            streams = [band.flatten() for band in kinds.split(list(band_sizes), 1)]
        super().__init__([len(stream) for stream in streams], channels=transform.shape[1], **settings)
        self.deltas = deltas
        self.delta_window = delta_window
        self.subtract_mean = subtract_mean or normalize_variance
        self.normalize_variance = normalize_variance
        self.stream_bands = [stream % len(band_sizes) for stream in range(len(streams))]
        self.register_buffer("layout", None if separate_deltas else torch.cat(streams), persistent=False)
        self.register_buffer("transform", transform)
        # What the compensators ask of the transform is worked out here, so that they never wait on a device.
        self.keeps_level = bool(transform.sum(1).abs().max() > 1e-3)
        self.is_log_mel = torch.equal(transform, torch.eye(len(transform)))
        self.cepstral_indices = [int(row[row.abs() > 1e-6].sign().diff().count_nonzero()) for row in transform]
        reach = torch.stack([transform[stream % len(transform)].any(0) for stream in streams])
        self.register_buffer("stream_channels", reach / reach.sum(1, keepdim=True), persistent=False)

    def extract(self, waveforms: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        return self.features(log_mel, lengths)

    def features(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """Turn a normalised log mel spectrum into the streams."""
        static = spectral.project(log_mel, self.transform.T)
        if self.subtract_mean:
            static = spectral.standardize(
                static, spectral.frame_mask(lengths, static.shape[-2]), self.normalize_variance
            )
        return self.to_streams(spectral.with_deltas(static, lengths, self.deltas, self.delta_window))

    def to_streams(self, kinds: Tensor) -> Tensor:
        """Lay out ``(..., 1 + deltas, static features)`` as features ``(..., D)``."""
        return kinds.flatten(-2) if self.layout is None else kinds.flatten(-2)[..., self.layout]

    def to_kinds(self, features: Tensor) -> Tensor:
        """The inverse of ``to_streams``."""
        kinds = features if self.layout is None else features[..., self.layout.argsort()]
        return kinds.unflatten(-1, (self.deltas + 1, -1))

    @property
    def stream_names(self) -> list[str]:
        kinds = torch.arange(self.deltas + 1, device=self.transform.device)[:, None].expand(-1, len(self.transform))
        spans = (self.channel_hz[shares > 0] for shares in self.stream_channels)
        return [
            f"{'Δ' * int(kind.min())} {hz.min():.0f}-{hz.max():.0f} Hz".strip()
            for kind, hz in zip(self.to_streams(kinds).split(self.streams), spans, strict=True)
        ]


class SubbandMFCC(FrontEnd):
    """A separate cepstrum for each group of mel channels, so that noise stays in its band (Ming, Lin and Smith 2006).

    Args:
        channels: Mel filters.
        bands: Groups that the channels are divided into, as evenly as possible.
        coefficients: Cepstral coefficients in each band, from c0.
        settings: Those of ``FrontEnd``.
    """

    @built_on_cpu
    def __init__(self, *, channels: int = 30, bands: int = 5, coefficients: int = 3, **settings: Any) -> None:
        super().__init__(band_cepstra(channels, bands, coefficients), [coefficients] * bands, **settings)


class FullbandMFCC(FrontEnd):
    """The conventional cepstrum over all channels: ``SubbandMFCC`` with one band."""

    @built_on_cpu
    def __init__(self, *, channels: int = 20, coefficients: int = 10, **settings: Any) -> None:
        super().__init__(band_cepstra(channels, 1, coefficients), [coefficients], **settings)


class FrequencyFiltered(FrontEnd):
    """Differences between neighbouring log mel channels, grouped into ``bands`` (Ming, Lin and Smith 2006, 4.2)."""

    @built_on_cpu
    def __init__(self, *, channels: int = 13, bands: int = 6, **settings: Any) -> None:
        sizes = divide(channels - 1, bands)
        super().__init__(torch.eye(channels).diff(dim=0), sizes, **settings)


class SubbandMFCCAndFiltered(FrontEnd):
    """The streams of ``SubbandMFCC``, then those of ``FrequencyFiltered`` (Ming and Smith 2003, 4)."""

    @built_on_cpu
    def __init__(self, *, channels: int = 30, bands: int = 5, coefficients: int = 3, **settings: Any) -> None:
        transform = torch.cat([band_cepstra(channels, bands, coefficients), torch.eye(channels).diff(dim=0)])
        super().__init__(transform, [coefficients] * bands + divide(channels - 1, bands), **settings)


class LogMel(FrontEnd):
    """The log mel channels themselves, grouped into ``bands``, as missing-data scoring needs them."""

    @built_on_cpu
    def __init__(self, *, channels: int = 24, bands: int = 6, **settings: Any) -> None:
        super().__init__(torch.eye(channels), divide(channels, bands), **settings)


def check_deltas(deltas: int, window: int) -> None:
    if deltas not in (0, 1, 2) or window < 1:
        raise ValueError(f"deltas must be 0, 1 or 2 and delta_window must be positive, not {deltas!r} and {window}")


def divide(size: int, bands: int) -> list[int]:
    if not 1 <= bands <= size:
        raise ValueError(f"bands must be between 1 and {size}, not {bands}; or use more channels")
    return [size // bands + (band < size % bands) for band in range(bands)]


def band_cepstra(channels: int, bands: int, coefficients: int) -> Tensor:
    sizes = divide(channels, bands)
    if not 1 <= coefficients <= min(sizes):
        raise ValueError(f"coefficients must be between 1 and a band's {min(sizes)} channels, not {coefficients}")
    return torch.block_diag(*(spectral.dct_matrix(coefficients, size) for size in sizes))
