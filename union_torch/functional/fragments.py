"""Fragment decoding (Virtanen, Singh and Raj 2013, 14.4.3). A band holds one fragment at a time."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from union_torch.functional.hmm import state_emissions
from union_torch.graph import Graph

_ONSET, _VOICED, _REACH = 1.0, 0.4, 2  # Nats of change in a frame; a harmonicity; frames each way.


def fragment_starts(energies: Tensor, harmonicity: Tensor) -> Tensor:
    """Where a band's log energy jumps or drops, or it turns harmonic or back. All are ``(batch, frames, bands)``."""
    changes = pad(energies.diff(dim=1).abs(), (0, 0, 1, 0))
    voiced = harmonicity > _VOICED
    onsets = (changes > _ONSET) & (changes == max_pool1d(changes.mT, 2 * _REACH + 1, 1, _REACH).mT)
    return onsets | pad(voiced[:, 1:] != voiced[:, :-1], (0, 0, 1, 0))


def labellings(bands: int, device: torch.device) -> Tensor:
    """Every choice of speech, 1, or noise for the bands, ``(2 ** bands, bands)``."""
    return torch.arange(2**bands, device=device)[:, None] >> torch.arange(bands, device=device) & 1


@torch.no_grad()
def label_fragments(emissions: Tensor, starts: Tensor, graph: Graph, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Search the states and the labels of the fragments together.

    Args:
        emissions: ``(batch, frames, labellings, columns)``, in the order of ``labellings``.
        starts: Where a new fragment begins, and so its band's label may change, ``(batch, frames, bands)``.
        graph: One for the batch.
        lengths: Frames in each recording.

    Returns:
        The best scores, and each frame's labelling, ``(batch, frames)``.
    """
    graph = graph.without_non_emitting()
    batch, frames, count, _ = emissions.shape
    places = torch.arange(count * graph.num_states, device=emissions.device).view(count, -1).expand(batch, -1, -1)
    others = torch.arange(count, device=emissions.device)
    trail = []
    scores = state_emissions(emissions[:, 0], graph) + graph.log_initial
    targets = graph.targets.expand(batch, count, -1)
    for frame in range(1, frames):
        merged = scores
        origins = places
        for band in range(starts.shape[-1]):  # The hypotheses merge where a fragment ends, and split for the next.
            flipped = others ^ (1 << band)
            better = starts[:, frame, band, None, None] & (merged[:, flipped] > merged)
            merged, origins = (part[:, flipped].where(better, part) for part in (merged, origins))
        arcs = merged[..., graph.sources] + graph.log_weights
        best = torch.full_like(scores, -math.inf).scatter_reduce(2, targets, arcs, "amax")
        winners = origins[..., graph.sources] * (arcs == best[..., graph.targets])
        live = (frame < lengths)[:, None, None]
        trail.append(torch.zeros_like(places).scatter_reduce(2, targets, winners, "amax").where(live, places).int())
        scores = (best + state_emissions(emissions[:, frame], graph)).where(live, scores)
    total, place = (scores + graph.log_final).flatten(1).max(1, keepdim=True)
    path = [place]
    for origins in reversed(trail):
        path.append(origins.flatten(1).gather(1, path[-1]).long())
    return total[:, 0], torch.cat(path[::-1], 1) // graph.num_states
