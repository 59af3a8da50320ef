"""When each token was said, from where a decoder looked as it wrote it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_SMOOTHING = 7  # Frames.


def token_edges(attention: Tensor) -> list[int]:
    """The frame at which each token begins, and then the number of frames, from ``(heads, tokens, frames)``.

    The tokens take the frames in turn, so that each gets those that it attends to more than the others do.
    """
    attention = attention.float().cpu()
    spread, mean = torch.std_mean(attention, 1, correction=0, keepdim=True)
    relative = pad((attention - mean) / spread.clamp_min(1e-12), [_SMOOTHING // 2] * 2, "replicate")
    totals = pad(relative.unfold(-1, _SMOOTHING, 1).median(-1).values.mean(0).cumsum(-1), (1, 0))
    best, starts = totals[0], []
    for own in totals[1:]:
        before, start = (best - own).cummax(0)
        best = own + before
        starts.append(start)
    edges = [attention.shape[-1]]
    for start in reversed(starts):
        edges.append(int(start[edges[-1]]))
    return [0, *reversed(edges)]
