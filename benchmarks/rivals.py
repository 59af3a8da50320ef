"""What a user would do with Whisper and several devices, if there were no union."""

from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import torch
from pretrained import RATE, as_words, load_network
from transformers.modeling_outputs import BaseModelOutput

from union_torch.systems.pretrained.download import quietly
from union_torch.systems.pretrained.loops import stop_loops, without_loop


class Readings(NamedTuple):
    """Each device's own text and its mean log-probability, and the text from the mean of their probabilities."""

    texts: list[str]
    confidences: list[float]
    mean: str


@quietly()
@torch.inference_mode()
def read(name: str, devices: np.ndarray) -> Readings:
    """By transformers, greedily. A text that repeats itself is cut as ours are, so that loops count against nobody."""
    processor, network = load_network(name)
    features = processor(list(devices), sampling_rate=RATE, return_tensors="pt").input_features
    encoded, count, steps = network.get_encoder()(features).last_hidden_state, len(devices), []

    def unite(_: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """The first rows go alone, and the others follow their mean."""
        alone, together = scores.log_softmax(-1).split(count)
        steps.append(alone.amax(-1))
        return torch.cat([alone, together.logsumexp(0).expand_as(together)])

    rows = network.generate(
        encoder_outputs=BaseModelOutput(encoded.repeat(2, 1, 1)),
        logits_processor=[unite],
        stopping_criteria=[stop_loops],
        language="en",
        force_unique_generate_call=True,
    )[: count + 1, -len(steps) :]
    end = network.generation_config.eos_token_id
    tokens = [list(takewhile(end.__ne__, row)) for row in rows.tolist()]
    *texts, mean = processor.batch_decode(list(map(without_loop, tokens)), skip_special_tokens=True)
    chosen = torch.stack(steps, 1)
    return Readings(texts, [float(own[: len(row) + 1].mean()) for own, row in zip(chosen, tokens, strict=False)], mean)


def vote(texts: Sequence[str]) -> str:
    """ROVER: line the texts up in slots, one after another, and take the commonest word of each, which may be none.

    A tie goes to the earlier text.
    """
    slots = list[list[str]]()
    for before, text in enumerate(texts):
        slots = _line_up(slots, as_words(text).split(), before)
    return " ".join(word for slot in slots if (word := Counter(slot).most_common(1)[0][0]))


def _line_up(slots: list[list[str]], words: list[str], before: int) -> list[list[str]]:
    """At the least edit distance. Each slot holds a word, or none, for each of the texts that came ``before``."""
    best = [(count, [[""] * before + [word] for word in words[:count]]) for count in range(len(words) + 1)]
    for slot in slots:
        skip, above = "" not in slot, best
        best = [(above[0][0] + skip, [*above[0][1], [*slot, ""]])]
        for word, diagonal, up in zip(words, above, above[1:], strict=False):
            cost, path, last = min(
                (diagonal[0] + (word not in slot), diagonal[1], [*slot, word]),
                (up[0] + skip, up[1], [*slot, ""]),
                (best[-1][0] + 1, best[-1][1], [""] * before + [word]),
                key=lambda choice: choice[0],
            )
            best.append((cost, [*path, last]))
    return best[-1][1]
