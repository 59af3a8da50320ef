import itertools
import math

import pytest
import torch
import torchaudio.functional as peer

import union_torch.functional as F
from tests.helpers import assert_close


@pytest.mark.parametrize("blank", [0, 3])
def test_the_paths_and_confidences_are_those_of_torchaudio(backend, blank):
    frames, tokens = (12, 4) if backend.interpreted else (300, 70)
    log_probs = (2 * torch.randn(6, frames, 5)).log_softmax(-1)
    targets = (torch.randint(1, 5, (6, tokens)) + blank) % 5
    lengths, counts = torch.randint(2 * tokens, frames + 1, (6,)), torch.randint(1, tokens + 1, (6,))
    padded = log_probs.masked_fill((torch.arange(frames) >= lengths[:, None])[..., None], math.nan)
    junk = targets.masked_fill(torch.arange(tokens) >= counts[:, None], -100)
    found = backend.forced_align(padded, junk, lengths, counts, blank)
    for item, (length, count) in enumerate(zip(lengths.tolist(), counts.tolist(), strict=True)):
        labels, scores = peer.forced_align(log_probs[None, item, :length], targets[None, item, :count], blank=blank)
        spans, rest = peer.merge_tokens(labels[0], scores[0].exp(), blank), tokens - count
        assert found.labels[item].tolist() == labels[0].tolist() + [-1] * (frames - length)
        assert found.starts[item].tolist() == [span.start for span in spans] + [-1] * rest
        assert found.ends[item].tolist() == [span.end for span in spans] + [-1] * rest
        assert_close(found.confidences[item], [span.score for span in spans] + [0] * rest)
        assert_close(found.scores[item], scores.sum())


def test_short_sequences_against_enumeration(backend):
    """Among them are repeated tokens, no tokens, no frames, and too few frames."""
    cases = list(itertools.product(range(5), [(), (1,), (1, 1), (2, 1), (1, 2, 2)]))
    log_probs = torch.randn(len(cases), 4, 3).log_softmax(-1)
    targets = torch.tensor([[*tokens, 0, 0, 0][:3] for _, tokens in cases])
    lengths, counts = torch.tensor([(length, len(tokens)) for length, tokens in cases]).T
    found = backend.forced_align(log_probs, targets, lengths, counts)
    for item, (length, tokens) in enumerate(cases):
        paths = [
            (float(log_probs[item, range(length), list(path)].sum()), path)
            for path in itertools.product(range(3), repeat=length)
            if tuple(label for label, _ in itertools.groupby(path) if label) == tokens
        ]
        score, path = max(paths, default=(-math.inf, ()))
        assert_close(found.scores[item], score)
        assert found.labels[item].tolist() == [*path, -1, -1, -1, -1][:4]
        assert (found.starts[item] >= 0).sum() == len(tokens) * bool(paths)


def test_it_has_gradients_compiles_and_takes_empty_batches():
    logits, targets = torch.randn(2, 6, 4, dtype=torch.float64, requires_grad=True), torch.tensor([[1, 1], [3, 2]])

    def align(logits):
        found = F.forced_align(logits.log_softmax(-1), targets)
        return found.scores, found.confidences

    assert torch.autograd.gradcheck(align, logits)
    torch.testing.assert_close(torch.compile(align, backend="aot_eager", fullgraph=True)(logits), align(logits))
    assert F.forced_align(logits[:0], targets[:0]).starts.shape == (0, 2)
    assert F.forced_align(logits.log_softmax(-1), targets[:, :0]).labels.tolist() == [[0] * 6] * 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"targets": torch.tensor([[1, 0]])}, "hold the blank"),
        ({"targets": torch.tensor([[1, 4]])}, "targets must lie between 0 and 3"),
        ({"targets": torch.tensor([1, 2])}, r"\(batch, tokens\)"),
        ({"blank": 4}, "one of the 4 classes"),
        ({"input_lengths": torch.tensor([7])}, "lengths must lie"),
        ({"log_probs": torch.ones(1, 6, 4)}, "log_softmax"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        F.forced_align(**{"log_probs": -torch.ones(1, 6, 4), "targets": torch.tensor([[1, 2]])} | changes)
