"""A union in front of any network, which restores the corrupt streams of its input."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from union_torch.functional import log_union, marginal_union
from union_torch.functional._checks import can_branch_on, compute_dtype
from union_torch.functional.features import project, real_rows, without_autocast
from union_torch.functional.gaussian import log_student, spread_streams, sum_streams
from union_torch.functional.monitoring import RunningMeans, check_window
from union_torch.kernels.logspace import logsumexp
from union_torch.nn._rows import Rows, sample_rows
from union_torch.nn._sizes import SizedByStreams
from union_torch.nn._streams import check_mask, check_state
from union_torch.nn._whitening import StreamWhitening, mean_and_scale
from union_torch.nn.evidence import both
from union_torch.nn.fitting.plain_mixture import fit_mixture, means_of, residuals
from union_torch.nn.mixtures import Mixtures, chunk_values
from union_torch.nn.union_layer import Restored

# docs/reference/methods.md gives the reason for each of these.
_MAX_ROWS = 50_000
_ROWS_PER_GAUSSIAN = 10
_SMOOTHING = 0.06
_WILD_SCALE = 2.0
_WILD_NATS = 2.0
_STALE_NATS = 8.0
_ALL_CLEAN_NATS = 1.5
_MINORITY_NATS = 8.0
_SHARPNESS = 1.2
_RARE = 0.005
_FEW_REPEATS = 0.02
_SHORTLIST = 32
_ROUNDS = 2
_MEMORY_NATS = 7.0
_USUAL_DOUBT = 0.25


class StreamRepair(SizedByStreams):
    """Restores the corrupt streams of each row from the others: ``(..., D) -> (..., D)``.

    ``fit`` learns a mixture of Gaussians from clean rows, with no labels. The union inside each Gaussian then gives
    each stream's probability of being clean. A stream is kept by that much, and the rest is what the Gaussians expect.
    A row in which no stream fits is only clipped, to ten deviations, and its trust is near 0.

    A stream that holds a NaN or an infinity is replaced whole. So is one that is stuck: its features are all equal, or
    its only one is zero, or in a sequence it repeats the frame before. None of these counts if clean rows did the same.

    Args:
        streams: The sizes of the consecutive streams.
        gaussians: The most to fit. There is at most one for every ten rows.
        window: With more than 1, the rows are sequences ``(..., frames, D)``, and a stream that looks corrupt within
            this many frames is doubted in the others too.
        causal: Whether a frame's result depends only on it and the frames before. See ``with_trust``.
        detach_state: Whether gradients stop at the state, so that each chunk can have a backward pass of its own.
        backend: As in ``log_union``.
    """

    means: Tensor
    log_variances: Tensor
    log_weights: Tensor
    fills: Tensor
    rarely_flat: Tensor
    rarely_repeated: Tensor

    def __init__(
        self,
        streams: Sequence[int],
        gaussians: int = 256,
        *,
        window: int = 1,
        causal: bool = False,
        detach_state: bool = True,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if len(streams) < 2 or min(gaussians, *streams) < 1:
            raise ValueError(
                f"streams must be two or more positive sizes, and gaussians positive, not {streams} and {gaussians}"
            )
        self.streams = list(streams)
        self.window = check_window(window)
        self.backend = backend
        self.causal = causal
        self.detach_state = detach_state
        self.whitening = StreamWhitening(streams)
        for name in ("means", "log_variances", "fills"):  # The fills are the means in the units of the input.
            self.register_buffer(name, torch.zeros(gaussians, sum(streams)))
        self.register_buffer("log_weights", torch.full((gaussians,), math.nan))
        for name in ("rarely_flat", "rarely_repeated"):
            self.register_buffer(name, torch.zeros(len(streams), dtype=torch.bool))

    def forward(self, rows: Tensor, mask: Tensor | None = None, lengths: Tensor | None = None) -> Tensor:
        """The rows, repaired.

        Args:
            rows: ``(..., D)``.
            mask: False for the streams that are known to be absent, ``(..., streams)``.
            lengths: Frames in each of the sequences ``(..., frames, D)``. The padding is left as it is.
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
        """The repaired rows, and each stream's probability of being clean.

        A causal layer can take a sequence in chunks of any size: hand it each chunk with the ``state`` of the last.
        """
        self._check(rows, mask, state)
        real = real_rows(rows, lengths)[..., None]
        values = rows.to(compute_dtype(rows=rows, means=self.means))
        present = self._each_stream(values.isfinite()) & ~(self._flat(values) & self.rarely_flat) & real
        present = both(mask, present)
        last: tuple[Tensor, ...] = ()
        if self.window > 1:
            first = state[0] if state else values.new_full((*values.shape[:-2], 1, values.shape[-1]), math.nan)
            readings = torch.cat([first, values.detach()], -2)
            present = present & ~(self._each_stream(values == readings[..., :-1, :]) & self.rarely_repeated)
            last = (readings[..., -1:, :].clone(),) if self.causal else ()
        values = torch.where(spread_streams(present, self.streams), values, 0)
        running = RunningMeans(self.window, self.causal, state[1:] if state else (), self.detach_state)
        with without_autocast(rows.device):
            log_odds = torch.zeros_like(present, dtype=values.dtype).masked_fill(~present, -math.inf)
            trust, fills = self._judge(values, log_odds)
            if self.window > 1:
                shape = math.prod(present.shape[:-2]), *present.shape[-2:]
                frames = running.total(present.to(values.dtype).reshape(shape)).clamp_min(1)
                for _ in range(_ROUNDS):
                    doubt = running.total(((1 - trust) * present).reshape(shape)) / frames
                    trust, fills = self._judge(values, log_odds + _MEMORY_NATS * (_USUAL_DOUBT - doubt.view_as(trust)))
        repaired = (spread_streams(trust, self.streams) * values + fills).to(rows.dtype)
        return Restored(torch.where(real, repaired, rows), trust, (*last, *running.tails))

    @torch.no_grad()
    def fit(self, data: Rows, *, trim: float = 0.02, seed: int = 0) -> Self:
        """Learn from clean rows. A module on the CPU moves to their device; elsewhere, they come to its.

        Args:
            data: A tensor or an array ``(..., D)``, or a ``DataLoader`` or other iterable of them. Of a tuple such as
                ``(rows, labels)`` it takes the first. It reads the data once, and keeps a sample of 50,000 rows.
            trim: The share of the rows, those with the most extreme values, to leave out as glitches. A Gaussian for
                those would pass a dead sensor as clean. Make it 0 if rare extremes, such as falls, are what you seek.
            seed: For the sample and the start. Torch's own generator is left alone.
        """
        if not 0 <= trim <= 0.5:
            raise ValueError(f"trim must be between 0 and 0.5, not {trim}")
        generator = torch.Generator()
        rows = sample_rows(data, sum(self.streams), _MAX_ROWS, generator.manual_seed(seed))
        if len(rows) < 2 * _ROWS_PER_GAUSSIAN:
            raise ValueError(f"fit needs at least {2 * _ROWS_PER_GAUSSIAN} rows, not {len(rows)}")
        if self.means.device.type == "cpu":
            self.to(rows.device)
        rows = rows.to(self.means.device, compute_dtype(means=self.means))
        self.rarely_flat.copy_(self._flat(rows).float().mean(0) < _RARE)
        distinct = torch.tensor([len(part.unique(dim=0)) for part in rows.cpu().split(self.streams, 1)], device="cpu")
        self.rarely_repeated.copy_(distinct > (1 - _FEW_REPEATS) * len(rows))
        self.whitening.fit_even(rows)
        mean, scale = mean_and_scale(rows)
        rows = rows[((rows - mean) / scale).abs().amax(1).argsort(stable=True)[: round(len(rows) * (1 - trim))]]
        even = self.whitening.even(rows)
        count = min(len(self.means), len(rows) // _ROWS_PER_GAUSSIAN)
        rough = fit_mixture(even, count, 8, _SMOOTHING, generator.manual_seed(seed))
        self.whitening.fit_whiten(residuals(even, rough))
        white = self.whitening.whiten(even)
        mixture = fit_mixture(white, count, 25, _SMOOTHING, generator)
        self.means[:count] = mixture.means[0]
        self.log_variances[:count] = mixture.log_variances[0]
        self.fills[:count] = means_of(rows - mean, white, mixture) + mean
        self.log_weights.fill_(-math.inf)[:count] = mixture.log_weights[0]
        return self

    def _judge(self, values: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        """Each stream's trust given its prior log-odds, and the share of the rows that the Gaussians supply."""
        parts = [(values.reshape(-1, values.shape[-1]), log_odds.reshape(-1, log_odds.shape[-1]))]
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            step = max(1, chunk_values(values.device) // (len(self.means) * len(self.streams)))
            parts = list(zip(*(part.split(step) for part in parts[0]), strict=True))
        trust, fills = zip(*(self._judge_rows(*part) for part in parts), strict=True)
        return torch.cat(trust).view_as(log_odds), torch.cat(fills).view_as(values)

    def _judge_rows(self, values: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        ratios = self._log_ratios(values) + log_odds[:, None]
        count = len(self.streams)
        joint, best = (self._united(ratios) + self.log_weights).topk(min(_SHORTLIST, len(self.means)))
        ratios = ratios.gather(1, best[..., None].expand(-1, -1, count))
        shares = (self.log_weights[best] - logsumexp(joint, -1)[:, None])[:, None]
        # The posterior that each Gaussian holds and that one stream is corrupt, (rows, streams, gaussians).
        places = torch.arange(count, device=values.device)
        rests = [self._united(ratios.masked_fill(places == stream, -math.inf)) for stream in range(count)]
        dropped = (torch.stack(rests, -2) + shares).clamp_min(-80).exp()
        # No posterior exceeds this. It removes the rounding error, which a huge reading would multiply.
        bound = (ratios.amax(1) + _ALL_CLEAN_NATS + _MINORITY_NATS + math.log(count)).clamp_max(1).exp()
        trust = (1 - dropped.sum(-1)).clamp_min(0).minimum(bound)
        # If no stream fits, there is nothing to repair from, and the row may only be new. So it passes.
        unknown = (self._log_prior()[-1] + shares).clamp_min(-80).exp() * (log_odds > -math.inf)[..., None]
        parts = zip((dropped - unknown).split(1, 1), self.fills.to(values.dtype).split(self.streams, 1), strict=True)
        fills = torch.cat([project(weights, means[best])[:, 0] for weights, means in parts], -1)
        return trust, fills + spread_streams(unknown.sum(-1), self.streams) * self.whitening.clip(values)

    def _log_ratios(self, values: Tensor) -> Tensor:
        """Of each stream under each Gaussian, over that under a fault, ``(rows, gaussians, streams)``."""
        even = self.whitening.even(values)
        means = self.means[:, None]
        log_variances = self.log_variances[:, None]
        gaussians = Mixtures(means, log_variances, torch.zeros_like(means[..., :1]), self.streams, self.backend)
        scores = gaussians.evidence(self.whitening.whiten(even)).per_stream() + self.whitening.log_jacobians
        wild = sum_streams(log_student(even / _WILD_SCALE) - math.log(_WILD_SCALE), self.streams) - _WILD_NATS
        stale = logsumexp(scores + self.log_weights[:, None], -2) - _STALE_NATS
        exponents = values.new_tensor([min(1, _SHARPNESS / math.sqrt(size)) for size in self.streams])
        return (scores - torch.stack([wild, stale]).logsumexp(0)[:, None]) * exponents

    def _united(self, ratios: Tensor) -> Tensor:
        """Each Gaussian's sum over all the subsets, under their prior. The empty subset has a ratio of 1."""
        count = len(self.streams)
        *orders, none = self._log_prior()
        some = marginal_union(log_union(ratios, count - 1, backend=self.backend), count, ratios.new_tensor(orders))
        return torch.stack([some.scores, torch.full_like(some.scores, none)]).logsumexp(0)

    def _log_prior(self) -> list[float]:
        """Of each order up to all the streams, over the total of those that keep any."""
        count = len(self.streams)
        nats = [_ALL_CLEAN_NATS, *(0.0 if order <= count / 2 else -_MINORITY_NATS for order in range(1, count + 1))]
        total = math.log(sum(math.exp(cost) for cost in nats[:-1]))
        return [cost - total for cost in nats]

    def _each_stream(self, holds: Tensor) -> Tensor:
        return torch.stack([part.all(-1) for part in holds.split(self.streams, -1)], -1)

    def _flat(self, rows: Tensor) -> Tensor:
        levels = [
            part[..., :1] if part.shape[-1] > 1 else torch.zeros_like(part) for part in rows.split(self.streams, -1)
        ]
        return self._each_stream(rows == spread_streams(torch.cat(levels, -1), self.streams))

    def _check(self, rows: Tensor, mask: Tensor | None, state: tuple[Tensor, ...] | None) -> None:
        compute_dtype(rows=rows)
        if rows.shape[-1:] != self.means.shape[1:]:
            raise ValueError(f"rows are {tuple(rows.shape)}, but the streams add up to {sum(self.streams)}")
        if self.window > 1 and rows.dim() < 2:
            raise ValueError(f"with a window, rows must be (..., frames, D), not {tuple(rows.shape)}")
        if mask is not None:
            check_mask(mask, rows.shape[:-1], len(self.streams))
        check_state(state, self.causal)
        if state and state[0].shape != (*rows.shape[:-2], 1, rows.shape[-1]):
            raise ValueError("the state is of another batch size, or of other streams")
        if can_branch_on(self.log_weights) and self.log_weights[0].isnan():
            raise RuntimeError("the StreamRepair has seen no clean rows; call fit, or load a state_dict")

    def extra_repr(self) -> str:
        return f"streams={self.streams}, gaussians={len(self.means)}, window={self.window}"
