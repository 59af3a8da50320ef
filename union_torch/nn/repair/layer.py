"""The layer: its arguments, its state, and the way from rows to repaired rows."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from union_torch.functional._checks import can_branch_on, compute_dtype
from union_torch.functional.features import real_rows, without_autocast
from union_torch.functional.monitoring import check_window
from union_torch.migrations.repair import upgrade_pickled_repair, upgrade_repair
from union_torch.nn._layout import Layout, check_streams, features_last
from union_torch.nn._sizes import SizedByStreams
from union_torch.nn._streams import check_mask, check_state
from union_torch.nn.repair.buffers import FittedBuffers
from union_torch.nn.repair.factors import FactorMixture
from union_torch.nn.repair.fitting import learn
from union_torch.nn.repair.habits import Habits
from union_torch.nn.repair.sampling import Data, sample_of
from union_torch.nn.repair.subsets import Costs, View, by_chunks, trust_in
from union_torch.nn.repair.timeline import Timeline
from union_torch.nn.union_layer import Restored

_RAW_WINDOW = 256
_REPLACED_UNDER = 0.2  # A stream with less trust is replaced whole, and one with over a half is untouched.


class StreamRepair(SizedByStreams, FittedBuffers):
    """Restores the corrupt streams of its input from the others, and leaves the rest as they are.

    ``fit`` learns how the streams move together, from clean data with no labels. A sum over the subsets of the streams
    then gives each one's probability of being clean. One that is probably corrupt is replaced by what the others imply.
    A row in which no stream fits is only clipped, to ten deviations, and its trust is near 0.

    A stream that holds a NaN or an infinity is replaced whole. So is one that is stuck: its features are all equal, or
    its only one is zero, or in a sequence it keeps repeating. None of these counts if the clean data did the same.

    Args:
        streams: The sizes of the consecutive streams.
        gaussians: The most components of the mixture. ``fit`` chooses how many.
        dim: The axis of the features: -1 for ``(..., D)``, and 1 for raw signals ``(batch, channels, time)``.
        window: With more than 1, the last of the other axes is time, and a stream is judged by about this many frames
            to either side too. If omitted, it is 1 where the features are last, and 256 elsewhere.
        causal: Whether a frame's result depends only on it and the frames before. See ``with_trust``.
        detach_state: Whether gradients stop at the state, so that each chunk can have a backward pass of its own.
        backend: As in the other layers. This one is plain torch under each of them.
    """

    costs: Tensor

    def __init__(
        self,
        streams: Sequence[int],
        gaussians: int = 256,
        *,
        dim: int = -1,
        window: int | None = None,
        causal: bool = False,
        detach_state: bool = True,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if gaussians < 1:
            raise ValueError(f"gaussians must be positive, not {gaussians}")
        self.streams = check_streams(streams, 2)
        self.gaussians = gaussians
        self.dim = dim
        self.window = None if window is None else check_window(window)
        self.causal = causal
        self.detach_state = detach_state
        self.backend = backend
        self.layout = Layout(self.streams)
        self.habits = Habits(self.streams)
        self.mixture = FactorMixture(self.streams)
        self.register_buffer("costs", torch.zeros(len(Costs._fields)))

    def forward(self, rows: Tensor, mask: Tensor | None = None, lengths: Tensor | None = None) -> Tensor:
        """The input, repaired.

        Args:
            rows: ``(..., D)``, or with the features on axis ``dim``.
            mask: False for the streams that are known to be absent, in a shape that broadcasts to that of the trust.
                For ``(batch, channels, time)``, it may also be ``(batch, streams)``.
            lengths: Frames in each of the sequences. The padding is left as it is.
        """
        return self.with_trust(rows, mask, lengths=lengths).values

    def with_trust(
        self,
        rows: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        state: tuple[Tensor, ...] | None = None,
    ) -> Restored:
        """The repaired input, and each stream's probability of being clean.

        The trust has the streams last, after the input's other axes: ``(batch, time, streams)`` for raw signals.
        A causal layer can take a sequence in chunks of any size: hand it each chunk with the ``state`` of the last.
        """
        dtype = compute_dtype(rows=rows, costs=self.costs)
        window = self.window_for(rows)
        given = features_last(rows, self.dim, self.streams)
        present = self._present(given, mask, lengths, window)
        check_state(state, self.causal)
        if rows.is_meta:
            return Restored(rows.clone(), present.to(dtype))
        if not self.mixture.is_fitted:
            raise RuntimeError("the StreamRepair has seen no clean rows; call fit, or load a state_dict")
        if window == 1 and self._hears_loudness:
            raise ValueError("this StreamRepair was fitted to sequences, so it needs sequences and a window of over 1")
        timeline = None
        if window > 1:
            shape = math.prod(given.shape[:-2]), given.shape[-2]
            timeline = Timeline(*shape, window, self.causal, state or (), self.detach_state)
        values = given.to(dtype).reshape(-1, given.shape[-1]).T.contiguous()
        with without_autocast(rows.device):
            repaired, trust = self.restore(values, present.reshape(-1, len(self.streams)).T, timeline)
        repaired = repaired.T.reshape(given.shape).to(rows.dtype)
        repaired = torch.where(real_rows(given, lengths)[..., None], repaired, given)
        repaired = repaired.movedim(rows.dim() - 1, self.dim % rows.dim()).contiguous()
        return Restored(repaired, trust.T.reshape(present.shape), tuple(timeline.tails) if timeline else ())

    def restore(self, values: Tensor, present: Tensor, timeline: Timeline | None) -> tuple[Tensor, Tensor]:
        """``values (D, rows)`` repaired, and the trust, given the streams that are ``present (streams, rows)``."""
        costs = Costs(*self.costs.to(values.dtype))
        present = present & self.layout.all(values.isfinite())
        features = values
        weight = costs.sharpness
        if timeline is not None:
            steps = timeline.steps(torch.where(self.layout.spread(present), values, math.nan))
            present = present & ~self.habits.is_frozen(steps, timeline)
            if self._hears_loudness:
                features, known = self.habits.with_loudness(values, steps, timeline)
                weight = weight * (2 * known.amax(0)).clamp_max(1)
        present = present & ~self.habits.is_dead(values)
        features = torch.where(self.mixture.layout.spread(present), features, self.mixture.centre)
        trust = trust_in(View(self.mixture, features, costs.stale, weight), present.to(values.dtype), costs, timeline)

        every = 1 + self._hears_loudness
        values = features[::every]
        kept = trust > 0.5
        fills = self._fills(features, kept)[::every]
        # If no stream fits, there is nothing to repair from, and the row may only be new. So it passes.
        fills = torch.where(self.layout.spread(present & ~kept.any(0)), self.habits.clip(values), fills)
        share = self.layout.spread(((trust - _REPLACED_UNDER) / (0.5 - _REPLACED_UNDER)).clamp(0, 1))
        return share * values + (1 - share) * fills, trust

    def fit(self, data: Data, *, trim: float = 0.0, seed: int = 0) -> Self:
        """Learn from clean data. A module on the CPU moves to its device.

        It chooses the mixture's size, and what it costs to drop a stream, on a fifth of the data that it holds out.
        It warns if the streams say too little of each other to be repaired. The work is done on the CPU.

        Args:
            data: A tensor or an array in the layout of the input, or a ``DataLoader`` or other iterable of them. Of a
                tuple such as ``(rows, labels)`` it takes the first. NaN is a gap, and may pad sequences. It reads the
                data once, and keeps a sample of up to 50,000 rows.
            trim: The share of the rows, those with the most extreme values, to leave out. Whatever the data shows will
                pass as clean, so use this if it holds glitches that should not.
            seed: For the sample and the start. Torch's own generator is left alone.
        """
        if not 0 <= trim <= 0.5:
            raise ValueError(f"trim must be between 0 and 0.5, not {trim}")
        sample = sample_of(data, self, seed)
        device = sample.device if self.costs.is_cpu or self.costs.is_meta else self.costs.device
        with torch.inference_mode(False), torch.no_grad():
            with torch.random.fork_rng(devices=[]), torch.device("cpu"), without_autocast(torch.device("cpu")):
                torch.default_generator.manual_seed(seed)
                learner = StreamRepair(self.streams, self.gaussians, window=sample.window, causal=self.causal)
                learn(learner.to(sample.pieces.dtype), sample.pieces, trim, seed)
            self.to_empty(device=device).load_state_dict(learner.state_dict())
        return self

    def window_for(self, rows: Tensor) -> int:
        """The ``window``, or its default for this input."""
        return self.window or (1 if self.dim in (-1, rows.dim() - 1) else _RAW_WINDOW)

    @property
    def _hears_loudness(self) -> bool:
        """Whether it was fitted to sequences."""
        return self.mixture.layout.streams != self.streams

    def _present(self, given: Tensor, mask: Tensor | None, lengths: Tensor | None, window: int) -> Tensor:
        if window > 1 and given.dim() < 2:
            raise ValueError(f"with a window, rows must be (..., frames, D), not {tuple(given.shape)}")
        present = real_rows(given, lengths)[..., None].expand(*given.shape[:-1], len(self.streams))
        if mask is None:
            return present
        if self.dim != -1 and given.dim() == 3 and isinstance(mask, Tensor) and mask.dim() == 2:
            mask = mask[:, None]
        check_mask(mask, given.shape[:-1], len(self.streams))
        return present & mask

    def _fills(self, values: Tensor, kept: Tensor) -> Tensor:
        def expected(values: Tensor, kept: Tensor) -> Tensor:
            return by_chunks(self.mixture.expected, self.mixture.values_in_a_row(), values, kept.to(values.dtype))

        if not can_branch_on(kept):
            return expected(values, kept)
        wanted = (~kept).any(0).nonzero()[:, 0]
        return values.index_copy(1, wanted, expected(values[:, wanted], kept[:, wanted])) if len(wanted) else values

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_repair(state_dict, prefix, self.streams)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_pickled_repair(self)

    def extra_repr(self) -> str:
        return f"streams={self.streams}, dim={self.dim}, window={self.window}"
