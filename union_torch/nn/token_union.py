"""A union at each token, for a decoder that others trained."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch._devices import send
from union_torch.functional._checks import check_without_waiting
from union_torch.nn.union_layer import for_finite_input
from union_torch.nn.unions import MarginalUnion

_SHORTLIST = 32
# A stream's log-odds of being clean fall with its entropy now, and rise with its record: how likely it found the tokens
# that were chosen, less its entropy then. The short record fades at each token, and the long one never does.
_ENTROPY = 0.3
_SHORT = 0.4
_LONG = 0.02
_PAST_ENTROPY = 0.2
_FADE = 0.4
_FLOOR = -8.0
_NEVER = -1e4
_TAIL_NATS = 6.0  # The entropy among the tokens that are not on the shortlist.


class TokenTrace(NamedTuple):
    """What a ``TokenUnion`` made of each token that was written. What follows the end of a text means nothing.

    Attributes:
        log_probabilities: ``(events, tokens)``.
        trust: The share of each stream, ``(events, tokens, streams)``.
    """

    log_probabilities: Tensor
    trust: Tensor


class _Step(NamedTuple):
    """Each tensor begins with ``(events, beams)``."""

    tokens: Tensor  # Those so far, with the prompt, (..., streams, length).
    shortlist: Tensor
    each: Tensor  # Log-probabilities, (..., shortlist, streams).
    united: Tensor
    log_odds: Tensor
    short_record: Tensor
    long_record: Tensor

    def of_beams(self, beams: Tensor) -> "_Step":
        events = torch.arange(len(beams), device=beams.device)[:, None]
        return _Step(*(part[events, beams] for part in self))

    def leading_to(self, tokens: Tensor) -> tuple["_Step", Tensor]:
        """For each longer hypothesis, the beam that it grew from. Also whether they all have one."""
        same = (tokens[:, :, None, :, : self.tokens.shape[-1]] == self.tokens[:, None]).flatten(-2).all(-1)
        return self.of_beams(same.int().argmax(-1)), same.any(-1).all()

    def of_token(self, values: Tensor, tokens: Tensor) -> Tensor:
        """Pick from ``(events, beams, shortlist, n)``."""
        return values.where((self.shortlist == tokens[..., None])[..., None], _NEVER).amax(-2)


class TokenUnion:
    """A logits processor for ``generate`` in transformers, which makes one text of several microphones.

    Give the model each stream as a row of its batch. At every step their distributions of the next token are united,
    and all the rows get the same scores, so all write the same text. The streams need not be in step. It works with
    greedy search and with beams, where each hypothesis has its own trust, but not with sampling.

    Only the 32 likeliest tokens are united, and the others are ruled out. One stream is passed on as it is.

    Args:
        streams: The rows that make one event. Those of an event lie next to each other.
        beams: The ``num_beams`` of the search. If it is omitted, the batch must be one event.
        log_odds: What is known beforehand of each stream's being clean, ``(streams,)`` or ``(events, streams)``.
            Several streams need it, since a decoder is as sure of what it writes for a dead device as for speech.
            ``device_streams`` works it out. Give zeros if you know that all are live.
    """

    def __init__(
        self, streams: int, *, beams: int | None = None, log_odds: Tensor | Sequence[float] | None = None
    ) -> None:
        for name, value in (("streams", streams), ("beams", 1 if beams is None else beams)):
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}")
        if log_odds is None and streams > 1:
            raise ValueError(
                "TokenUnion needs log_odds, or a dead device could win; take them from systems.device_streams, "
                f"or if you know that all the streams are live, give log_odds=[0] * {streams}"
            )
        log_odds = torch.zeros(streams) if log_odds is None else torch.as_tensor(log_odds, dtype=torch.float32)
        if log_odds.dim() not in (1, 2) or log_odds.shape[-1] != streams or log_odds.isnan().any():
            raise ValueError(f"log_odds must be numbers shaped ({streams},) or (events, {streams}), not {log_odds}")
        self.streams = streams
        self.beams = beams
        self.log_odds = log_odds.clamp(-1e4, 1e4).reshape(-1, 1, streams)
        self._union = for_finite_input(MarginalUnion())
        self._steps = list[_Step]()
        # Whether each step went on from the one before. It stays on the device, so that no step waits for it.
        self._went_on = list[Tensor]()

    @torch.no_grad()
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """From the tokens so far ``(rows, length)`` and logits ``(rows, vocabulary)`` to united log-probabilities."""
        tokens = self._by_event(input_ids).transpose(1, 2).clone()
        logits = self._by_event(scores).float()
        if not self._steps or tokens[..., 1:].shape != self._steps[-1].tokens.shape:
            self._begin(logits)
        step = self._step(tokens, logits.log_softmax(-1).nan_to_num_(_NEVER, neginf=_NEVER))
        self._steps.append(step)
        if self.streams == 1:
            return scores
        united = torch.full_like(logits[:, 0], -math.inf).scatter_(-1, step.shortlist, step.united)
        return united[:, None].expand_as(logits).reshape(scores.shape).to(scores.dtype)

    def along(self, sequences: Tensor) -> TokenTrace:
        """For what the last ``generate`` gave: a sequence for each row, with or without its prompt."""
        if not self._steps or len(sequences) != len(self._steps[0].tokens) * self.streams:
            raise ValueError("along takes what generate has just given with this TokenUnion, a sequence for each row")
        first = max(place for place, went_on in enumerate(torch.stack(self._went_on).tolist()) if not went_on)
        prompts = self._steps[first].tokens[:, 0].flatten(0, 1)
        if not torch.equal(sequences[:, : prompts.shape[1]], prompts):
            sequences = torch.cat([prompts, sequences], 1)
        whole = sequences.unflatten(0, (-1, 1, self.streams))
        united, trust = (self.log_odds.new_zeros(len(whole), 0, size) for size in (1, self.streams))
        for step, tokens in zip(self._steps[first:], whole[:, :, 0, prompts.shape[1] :].unbind(-1), strict=False):
            current, _ = step.leading_to(whole)
            united = torch.cat([united, current.of_token(current.united[..., None], tokens)], 1)
            trust = torch.cat([trust, (current.log_odds + current.of_token(current.each, tokens)).softmax(-1)], 1)
        return TokenTrace(united[..., 0], trust)

    def _begin(self, logits: Tensor) -> None:
        if len(self.log_odds) not in (1, len(logits)):
            raise ValueError(f"log_odds are of {len(self.log_odds)} events, and the batch has {len(logits)}")
        self._steps = []
        self._went_on = [logits.new_zeros((), dtype=torch.bool)]
        self.log_odds = send(self.log_odds, logits.device)
        chances = logits.softmax(-1).nan_to_num()
        check_without_waiting(
            (chances - chances[:, :, :1]).abs().max() <= 0.05,  # The beams of a row all begin alike.
            "the batch has more rows than one event; tell TokenUnion its streams and its beams",
        )

    def _records(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """The short and the long. They are zero if a new prompt only happens to have the length of the next step."""
        last, goes_on = self._steps[-1].leading_to(tokens)
        newest = tokens[..., -1]
        check_without_waiting(
            (newest == newest[..., :1]).all() | ~goes_on,
            "the streams of an event wrote different tokens; TokenUnion needs do_sample=False",
        )
        self._went_on.append(goes_on)
        chosen = last.of_token(last.each, newest[..., 0]).logaddexp(last.each.new_full((), _FLOOR))
        return (last.short_record + _SHORT * chosen) * goes_on, (last.long_record + _LONG * chosen) * goes_on

    def _step(self, tokens: Tensor, log_probabilities: Tensor) -> _Step:
        best, shortlist = log_probabilities.amax(1).topk(min(_SHORTLIST, log_probabilities.shape[-1]))
        each = log_probabilities.take_along_dim(shortlist[:, None], -1).movedim(1, -1)
        tail = (1 - each.exp().sum(-2)).clamp_min(0)
        entropy = torch.special.entr(each.exp()).sum(-2) + torch.special.entr(tail) + _TAIL_NATS * tail
        short, long = self._records(tokens) if self._steps else [torch.zeros_like(entropy)] * 2
        log_odds = self.log_odds + short + long - _ENTROPY * entropy
        united = self._unite(each, log_odds).where(best > _NEVER, -math.inf).log_softmax(-1)
        united = united if self.streams > 1 else each[..., 0]
        return _Step(tokens, shortlist, each, united, log_odds, _FADE * short - _PAST_ENTROPY * entropy, long)

    def _unite(self, each: Tensor, log_odds: Tensor) -> Tensor:
        """What all the streams expect from the text alone must count once, so each gives its ratio to their mean."""
        shares = log_odds.log_softmax(-1)
        mean = (each + shares[..., None, :]).logsumexp(-1, keepdim=True)
        return mean[..., 0] + self._union(each - mean, background=-shares)

    def _by_event(self, rows: Tensor) -> Tensor:
        """``(events, streams, beams, ...)``."""
        beams = self.beams or max(1, len(rows) // self.streams)
        if not len(rows) or len(rows) % (self.streams * beams):
            raise ValueError(f"{len(rows)} rows are not whole events of {self.streams} streams and {beams} beams")
        return rows.unflatten(0, (-1, self.streams, beams))
