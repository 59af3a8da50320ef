"""A CTC network from Hugging Face as a recogniser."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NoReturn, cast

import torch
from torch import Tensor

from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.decoding import CTCLexicon
from union_torch.graph import Graph
from union_torch.migrations.pickles import drop_unused_ctc_state
from union_torch.nn import FeatureExtractor
from union_torch.registry import roles
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pretrained.ctc_engine import CTCEngine, CTCNetwork
from union_torch.systems.pretrained.download import CTC, PREFIX, download
from union_torch.systems.pretrained.free_reading import FreeReading, TimedWord
from union_torch.systems.pretrained.token_words import is_silent, split_words, without_marks
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.words.grammars import GrammarRecognizer
from union_torch.systems.words.judging import calibration
from union_torch.systems.words.recognizer import DURATION_BINS, Recognizer

_SETTINGS = {
    "model.silence_states": 0,
    "scoring.default": roles.PLAIN_SCORER,
    "constants.window_seconds": 15.0,
    "constants.window_margin": 2.0,
    "search.beam": 60.0,
    "confidence.threshold": 0.2,
    "confidence.text_misfit": 0.07,
    "confidence.text_slope": 25.5,
    "confidence.word_misfit": 0.056,
    "confidence.word_slope": 39.1,
}


class CTCRecognizer(GrammarRecognizer):
    """Somebody's CTC network, with our grammars, word times and n-best lists. ``load("hf:NAME")`` makes one.

    With no grammar it reads the best token of each frame. Only safetensors weights are read, and no remote code is run.
    It counts as a ``Recognizer``, and has its calls, but no front end and no transitions.

    Args:
        name: A model on the Hugging Face Hub, as ``NAME`` or ``NAME@REVISION``, or a folder of ``save_pretrained``.
    """

    @standard_torch(grad=False)
    def __init__(self, name: str) -> None:
        super().__init__()
        network, extractor, self._tokenizer = download(name, CTC)
        self.config, self.labels, self.insertion_penalties = Config().unchecked(_SETTINGS), [], {}
        self.acoustic_model = CTCNetwork(network, extractor)
        self.num_classes, vocabulary = self.acoustic_model.classes, self._tokenizer.get_vocab()
        blank = self._blank(name, network.config.pad_token_id)
        self._separator = vocabulary.get(getattr(self._tokenizer, "word_delimiter_token", None))
        self._special = {*self._tokenizer.all_special_ids, blank} - {self._separator}
        self.lexicon = CTCLexicon(self._tokens, blank, self._separator, self._spellings)

    def _blank(self, name: str, in_config: int | None) -> int:
        """The tokenizer's padding token, as that is what its own reading leaves out."""
        for token in (self._tokenizer.pad_token_id, in_config):
            if token is not None and token < self.num_classes:
                return token
        raise ValueError(
            f"{PREFIX}{name} has no padding token among its {self.num_classes} outputs, so it has no blank"
        )

    @property
    def sample_rate(self) -> int:
        return self.acoustic_model.sample_rate

    @property
    def shortest(self) -> int:
        return self.acoustic_model.frame_length

    @property
    def device(self) -> torch.device:
        return next(self.acoustic_model.parameters()).device

    @property
    def provides(self) -> set[str]:
        """Which of the things that a method may need this model has."""
        return {"words"}

    def info(self) -> ModelInfo:
        """What scorers may know of it. Its front end is the network's own."""
        return ModelInfo(self.config, cast(FeatureExtractor, self.acoustic_model), self.state_durations())

    def state_durations(self) -> Tensor:
        return torch.zeros(self.num_classes, DURATION_BINS, device=self.device)

    def weigh(self, graph: Graph) -> Graph:
        return graph

    def make_engine(self, options: Options, chain: SignalChain, sample_rate: int | None) -> CTCEngine:
        engine = CTCEngine(self.info(), self.num_classes, self.provides, options, self._decision)
        if options.grammar is not None or options.words is not None:
            engine.blanks = self._blanks()
        return engine

    def _blanks(self) -> list[int]:
        """The blank, and then the punctuation, which no grammar spells."""
        readings = ((token, self._decode([token])) for token in range(min(self.num_classes, len(self._tokenizer))))
        marks = [token for token, text in readings if text.strip() and is_silent(text) and token not in self._special]
        return [*self.lexicon.silence, *marks]

    @property
    def _calibration(self) -> calibration.Calibration:
        return calibration.CTC

    def _made_from(self) -> list[object]:
        return [*super()._made_from(), self.acoustic_model]

    def _tokens(self, word: str) -> list[int]:
        return self._spellings(word)[0]

    def _spellings(self, word: str) -> list[list[int]]:
        """In each case. Some tokenizers also spell a word differently after a space."""
        found, spelt = list[list[int]](), word.replace("-", " ")
        for spelling in dict.fromkeys((spelt, spelt.upper(), spelt.lower(), spelt.capitalize())):
            alone, spaced = (self._encode(text) for text in (spelling, f" {spelling}"))
            for tokens in [alone] if spaced[-len(alone) :] == alone else [alone, spaced]:
                if (
                    tokens
                    and tokens not in found
                    and self._special.isdisjoint(tokens)
                    and max(tokens) < self.num_classes
                ):
                    found.append(tokens)
        if not found:
            raise ValueError(f"unknown word {word!r}; the network has no tokens to spell it with")
        return found

    def _encode(self, text: str) -> list[int]:
        return self._tokenizer(text, add_special_tokens=False).input_ids

    def _decode(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode(list(tokens), group_tokens=False)

    def _without_grammar(self, scorer: Scorer, compensated: bool, options: Options) -> FreeReading:
        if options.n_best > 1 or scorer.min_strings > 1:
            raise ValueError("with another's network, an n-best list needs a grammar or words")
        return FreeReading(scorer, self._read)

    def _read(self, path: list[int]) -> list[TimedWord]:
        """The words in the best token of each frame."""
        tokens, spans, frame = list[int](), list[tuple[int, int]](), 0
        for token, run in groupby(path):
            start, frame = frame, frame + len(list(run))
            if token not in self._special and token < len(self._tokenizer):
                tokens.append(token)
                spans.append((start, frame))
        silent, words = {token for token in set(tokens) if is_silent(self._decode([token]))}, list[TimedWord]()
        for text, places in split_words(self._decode, tokens):
            if (word := without_marks(text)) and (said := [spans[at] for at in places if tokens[at] not in silent]):
                words.append((word.lower(), said[0][0], said[-1][1]))
        return words

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        drop_unused_ctc_state(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def save(self, path: object) -> NoReturn:
        """Refused, as the network has files of its own."""
        raise ValueError(f"another's network is not stored in a model file; load it again as {PREFIX}NAME")


Recognizer.register(CTCRecognizer)
