import math
from itertools import combinations

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn

transformers = pytest.importorskip("transformers")


def all_live(streams, **options):
    return nn.TokenUnion(streams, log_odds=[0] * streams, **options)


def start(rows):
    return torch.zeros(rows, 1, dtype=torch.long)


@pytest.mark.parametrize("streams", [2, 3, 5])
def test_it_is_a_sum_over_the_subsets_of_the_streams(streams):
    each = torch.randn(streams, 7, dtype=torch.float64).softmax(-1)
    log_odds = torch.randn(streams)
    shares = (log_odds - 0.3 * torch.special.entr(each).sum(-1)).softmax(0)
    mean = shares @ each
    ratios, expected = shares[:, None] * each / mean, 0
    for size in range(1, streams + 1):
        subsets = [list(subset) for subset in combinations(range(streams), size)]
        expected += mean * sum(ratios[subset].prod(0) for subset in subsets) / len(subsets)
    found = nn.TokenUnion(streams, log_odds=log_odds)(start(streams), each.log().float() + torch.randn(streams, 1))
    assert_close(found.exp(), (expected / expected.sum()).expand(streams, -1), 1e-4)


def test_a_stream_that_was_wrong_is_trusted_less_and_a_broken_one_not_at_all():
    union, sure = all_live(4), 20 * torch.eye(3, 50_000)
    broken = torch.full((50_000,), math.nan)
    first = union(start(4), torch.stack([sure[1], sure[1], sure[2], broken]))
    assert (first.argmax(-1).tolist(), first.isfinite().sum(-1).tolist()) == ([1] * 4, [32] * 4)
    second = union(torch.tensor([[0, 1]] * 4), torch.stack([sure[0] / 2, sure[0] / 2, sure[2], broken]))
    assert second[0, 0] > second[0, 2] - 5
    trace = union.along(torch.tensor([[1, 0]] * 4))
    assert_close(trace.trust[0], [[0.5, 0.5, 0, 0]] * 2, 0.01)
    assert_close(trace.log_probabilities[0], [first[0, 1], second[0, 0]])


def test_what_every_stream_rules_out_stays_out_and_one_stream_is_passed_on():
    scores = torch.randn(3, 5).index_fill(1, torch.tensor([0, 3]), -math.inf)
    assert all_live(3)(start(3), scores).isneginf().tolist() == scores.isneginf().tolist()
    assert nn.TokenUnion(1, beams=1)(start(3), scores) is scores


@pytest.fixture(scope="module")
def model():
    """Any model that generates will do."""
    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "initializer_factor": 3.0}
    config = transformers.T5Config(vocab_size=12, decoder_start_token_id=0, eos_token_id=None, **sizes)
    return transformers.T5ForConditionalGeneration(config).eval()


def by_hand(model, inputs, text):
    """The log-probability of a text under the union, with no search."""
    union, tokens = all_live(len(inputs)), torch.tensor([[0, *text]] * len(inputs))
    logits = model(input_ids=inputs, decoder_input_ids=tokens).logits
    return sum(union(tokens[:, : at + 1], logits[:, at])[0, token] for at, token in enumerate(text))


@pytest.mark.parametrize("beams", [1, 4])
@torch.no_grad()
def test_each_hypothesis_of_each_event_has_its_own_record(model, beams):
    inputs, union = torch.randint(1, 12, (2, 3, 6)), all_live(3, beams=beams)
    for _ in range(2):  # It can be used again.
        settings = {"num_beams": beams, "max_new_tokens": 7, "logits_processor": [union]}
        texts = model.generate(inputs.flatten(0, 1), **settings)
    assert torch.equal(texts, texts[::3].repeat_interleave(3, 0))
    expected = [by_hand(model, own, text[1:].tolist()) for own, text in zip(inputs, texts[::3], strict=True)]
    assert_close(union.along(texts).log_probabilities.sum(1), expected, 1e-3)
    alone = model.generate(inputs[1], **settings | {"logits_processor": [all_live(3)]})
    assert torch.equal(alone, texts[3:])


def test_a_new_prompt_of_the_next_steps_length_begins_anew():
    union, logits = all_live(2), 3 * torch.randn(3, 2, 9)
    union(start(2), logits[0])
    prompt, fresh = torch.tensor([[5, 6], [5, 7]]), all_live(2)
    text = torch.cat([prompt, torch.tensor([[1, 2]] * 2)], 1)
    for length in (2, 3):
        assert_close(*(one(text[:, :length], logits[length - 1]) for one in (union, fresh)))
    assert_close(union.along(text).trust, fresh.along(text[:, 2:]).trust)


def test_misuse_is_named(model):
    inputs = torch.randint(1, 12, (6, 6))
    for union, settings, message in [
        (all_live(4), {}, "6 rows are not whole events of 4 streams"),
        (all_live(3), {}, "more rows than one event"),
        (all_live(6), {"do_sample": True, "temperature": 9.0}, "needs do_sample=False"),
        (nn.TokenUnion(2, beams=1, log_odds=torch.zeros(2, 2)), {}, "of 2 events, and the batch has 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.generate(inputs, max_new_tokens=5, logits_processor=[union], **settings)
    with pytest.raises(ValueError, match="streams must be a whole number"):
        nn.TokenUnion(0)
    with pytest.raises(ValueError, match=r"log_odds must be numbers shaped \(2,\)"):
        nn.TokenUnion(2, log_odds=[0, 0, 0])
    with pytest.raises(ValueError, match="along takes what generate has just given"):
        all_live(2).along(inputs)


def test_several_streams_need_their_log_odds():
    with pytest.raises(ValueError, match="a dead device could win"):
        nn.TokenUnion(2)
