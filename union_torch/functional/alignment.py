"""Forced alignment for networks that were trained with CTC."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._devices import send
from union_torch.functional._checks import can_inspect, check_range, compute_dtype, resolve_lengths
from union_torch.functional.features import frame_mask
from union_torch.functional.hmm import viterbi
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.kernels.ctc_path import ctc_path


class Alignment(NamedTuple):
    """What ``forced_align`` gives. A sequence that is too short for its tokens is all padding, at ``-inf``.

    Attributes:
        scores: The log-probability of each best path, ``(batch,)``.
        labels: The token or the blank of each frame, ``(batch, frames)``, and -1 in the padding.
        starts: The first frame of each token, ``(batch, tokens)``, and -1 in the padding.
        ends: The frame after its last, likewise.
        confidences: Its mean probability over those frames, and 0 in the padding.
    """

    scores: Tensor
    labels: Tensor
    starts: Tensor
    ends: Tensor
    confidences: Tensor


def forced_align(
    log_probs: Tensor,
    targets: Tensor,
    input_lengths: Tensor | None = None,
    target_lengths: Tensor | None = None,
    blank: int = 0,
    *,
    backend: str | None = None,
) -> Alignment:
    """Find when each token of a known transcript was said, for a whole batch. Scores and confidences have gradients.

    Args:
        log_probs: Normalised over the classes, ``(batch, frames, classes)``. Padding may hold anything.
        targets: The tokens, without blanks, ``(batch, tokens)``. So may theirs.
        input_lengths: Frames in each sequence, ``(batch,)``.
        target_lengths: Tokens in each, ``(batch,)``.
        blank: The class of CTC's blank.
        backend: As in ``hmm_forward``.
    """
    dtype = compute_dtype(log_probs=log_probs)
    if log_probs.dim() != 3 or targets.dim() != 2 or len(targets) != len(log_probs) or targets.is_floating_point():
        raise ValueError(
            "log_probs must be (batch, frames, classes) and targets integers (batch, tokens), "
            f"not {tuple(log_probs.shape)} and {targets.dtype} {tuple(targets.shape)}"
        )
    batch, frames, classes = log_probs.shape
    tokens = targets.shape[1]
    device = log_probs.device
    if not 0 <= blank < classes:
        raise ValueError(f"blank must be one of the {classes} classes, not {blank}")
    counts = resolve_lengths(target_lengths, targets.shape[:1], tokens, device)
    real = frame_mask(counts, tokens)
    targets = torch.where(real, send(targets, device).long(), blank)
    check_range("targets", targets, classes - 1)
    if can_inspect(targets) and (real & (targets == blank)).any():
        raise ValueError(f"targets hold the blank, {blank}; if that is their padding, give target_lengths")

    lengths = resolve_lengths(input_lengths, targets.shape[:1], frames, device)
    values = log_probs.detach().to(dtype)
    backend = backends.choose(backend, log_probs)
    if backend == "cpu":
        states = ctc_path(values, lengths, targets, counts, blank)
    else:
        states = viterbi(values, _ctc_graph(targets, counts, blank, dtype), lengths, backend=backend).paths
    labels = _interleaved(targets, blank).gather(1, states.clamp_min(0))
    chosen = torch.where(states >= 0, log_probs.gather(2, labels[..., None])[..., 0].to(dtype), 0)
    if can_inspect(chosen) and (chosen > 1e-3).any():
        raise ValueError("log_probs hold values above 0; normalise logits with log_softmax(-1)")

    # A path visits its states in order, so the frames of those before a state tell where it starts.
    durations = states.new_zeros(batch, 2 * tokens + 2).scatter_add(1, states + 1, torch.ones_like(states))[:, 1:]
    totals = chosen.new_zeros(batch, 2 * tokens + 2).scatter_add(1, states + 1, chosen.exp())[:, 2::2]
    ends = durations.cumsum(1)[:, 1::2]
    durations = durations[:, 1::2]
    starts, ends = (torch.where(durations > 0, edge, -1) for edge in (ends - durations, ends))
    scores = torch.where((states >= 0).any(1) | (lengths + counts == 0), chosen.sum(1), -math.inf)
    return Alignment(scores, torch.where(states >= 0, labels, -1), starts, ends, totals / durations.clamp_min(1))


def _interleaved(targets: Tensor, blank: int) -> Tensor:
    """The class of each state: a blank before each token, and one at the end."""
    return pad(torch.stack([torch.full_like(targets, blank), targets], 2).flatten(1), (0, 1), value=blank)


def _ctc_graph(targets: Tensor, counts: Tensor, blank: int, dtype: torch.dtype) -> Graph:
    columns = _interleaved(targets, blank)
    last = 2 * counts[:, None]
    states = torch.arange(columns.shape[1], device=targets.device)
    tokens = states[3::2]  # Each may follow the one before without a blank, unless the two are the same.
    sources = torch.cat([states, states[:-1], tokens - 2])
    ends = torch.cat([states, states[1:], tokens])
    possible = (ends <= last) & ((ends - sources < 2) | (columns[:, sources] != columns[:, ends]))
    allowed = possible, states <= last.clamp_max(1), (states <= last) & (states >= last - 1)
    log_weights, log_initial, log_final = (part.to(dtype).log() for part in allowed)
    return Graph(sources, ends, log_weights, log_initial, log_final, columns)
