"""A CTC network from Hugging Face as the acoustic model of a recogniser."""

from itertools import groupby
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.decoding import CTCLexicon
from union_torch.nn import Evidence, FeatureExtractor, StreamScores
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pretrained.free_reading import FreeReading
from union_torch.systems.words.recognizer import Recognizer
from union_torch.systems.words.search import TimedWord

PREFIX = "hf:"
_WORD_MARK = "\u2581"  # With which SentencePiece begins a word.
_SETTINGS = {
    "model.silence_states": 0,
    "scoring.default": "product",
    "constants.window_seconds": 15.0,
    "constants.window_margin": 2.0,
    "search.beam": 60.0,
    "confidence.threshold": 0.2,
    "confidence.text_misfit": 0.07,
    "confidence.text_slope": 25.5,
    "confidence.word_misfit": 0.056,
    "confidence.word_slope": 39.1,
}


class _Samples(FeatureExtractor):
    """Each frame's own samples, for a network that has its own front end."""

    def __init__(self, sample_rate: int, hop_length: int) -> None:
        frame_length = hop_length + sample_rate // 200  # As in wav2vec2, so that the frames are its own.
        super().__init__([frame_length], sample_rate=sample_rate, frame_length=frame_length, hop_length=hop_length)

    def extract(self, waveforms: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        return waveforms.unfold(-1, self.frame_length, self.hop_length)


class _Network(nn.Module):
    """Takes one recording at a time, as padding changes the output of many such networks."""

    def __init__(self, network: nn.Module, extractor: Any) -> None:
        super().__init__()
        self.network, self._extractor = network, extractor
        self.sample_rate: int = extractor.sampling_rate
        short, long = (self._logits(torch.zeros(round(seconds * self.sample_rate))) for seconds in (0.32, 0.96))
        self.hop_length, self.classes = round(0.64 * self.sample_rate / (len(long) - len(short))), long.shape[1]

    def _logits(self, samples: Tensor) -> Tensor:
        inputs = self._extractor(samples.numpy(force=True), sampling_rate=self.sample_rate, return_tensors="pt")
        return self.network(**inputs.to(samples.device)).logits[0].float()

    def evidence(self, features: Tensor, lengths: Tensor) -> Evidence:
        rows = []
        for frames, length in zip(features, lengths.tolist(), strict=True):
            samples = torch.cat([frames[: length - 1, : self.hop_length].flatten(), frames[length - 1]])
            logits = self._logits(pad(samples, (0, max(0, self.sample_rate // 10 - len(samples)))))
            rows.append(logits[torch.arange(features.shape[1]).clamp_max(len(logits) - 1)].log_softmax(-1))
        return StreamScores(torch.stack(rows)[..., None])

    def moments(self) -> tuple[Tensor, Tensor]:
        raise ValueError("that needs to know the features of clean speech, and another's network does not tell them")


class CTCRecognizer(Recognizer):
    """Somebody's CTC network, with our grammars, word times and n-best lists. ``load("hf:NAME")`` makes one.

    With no grammar it reads the best token of each frame. Only safetensors weights are read, and no remote code is run.

    Args:
        name: A model on the Hugging Face Hub, or a folder that ``save_pretrained`` wrote.
    """

    @standard_torch(grad=False)
    def __init__(self, name: str) -> None:
        network, extractor, self._tokenizer = _download(name)
        model, vocabulary = _Network(network, extractor), self._tokenizer.get_vocab()
        blank = network.config.pad_token_id
        self._separator = vocabulary.get(getattr(self._tokenizer, "word_delimiter_token", None))
        self._special = {*self._tokenizer.all_special_ids, blank} - {self._separator}
        lexicon = CTCLexicon(self._tokens, blank, self._separator)
        parts = _Samples(model.sample_rate, model.hop_length), model
        self._start(Config().replace(_SETTINGS), [], lexicon, model.classes, None, (), parts)
        self.log_transitions.zero_()

    def _tokens(self, word: str) -> list[int]:
        for spelling in (word, word.upper(), word.lower()):
            tokens = self._tokenizer(spelling.replace("-", " "), add_special_tokens=False).input_ids
            if tokens and self._special.isdisjoint(tokens) and max(tokens) < self.num_classes:
                return tokens
        raise ValueError(f"unknown word {word!r}; the network has no tokens to spell it with")

    def _search_without_grammar(self, scorer: Scorer, compensated: bool, options: Options) -> FreeReading:
        if options.n_best > 1 or scorer.min_strings > 1:
            raise ValueError("with another's network, an n-best list needs a grammar or words")
        return FreeReading(scorer, self._read)

    def _read(self, path: list[int]) -> list[TimedWord]:
        """The words in the best token of each frame."""
        words, frame, begins = list[TimedWord](), 0, True
        for token, run in groupby(path):
            start, frame = frame, frame + len(list(run))
            if token in self._special:
                continue
            piece = _WORD_MARK if token == self._separator else self._tokenizer.convert_ids_to_tokens(token) or ""
            begins, piece = begins or piece.startswith(_WORD_MARK), piece.lstrip(_WORD_MARK).lower()
            if piece:
                text, start, _ = ("", start, 0) if begins else words.pop()
                words.append((text + piece, start, frame))
                begins = False
        return words

    def save(self, path: object) -> NoReturn:
        """Refused, as the network has files of its own."""
        raise ValueError(f"another's network is not stored in a model file; load it again as {PREFIX}NAME")


def _download(name: str) -> tuple[Any, Any, Any]:
    try:
        import transformers
    except ImportError:
        raise ImportError(f"{PREFIX}{name} needs the hf extra: pip install transformers") from None
    if not Path(name).is_dir() and (name.count("/") > 1 or name.startswith((".", "/")) or not name):
        raise FileNotFoundError(f"the model folder {name!r} does not exist")
    logging = transformers.utils.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    try:
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        with torch.random.fork_rng(devices=[]):
            network, report = transformers.AutoModelForCTC.from_pretrained(
                name, use_safetensors=True, trust_remote_code=False, output_loading_info=True
            )
        # The vector that masks frames in training is the only weight that may be absent.
        if lacking := sorted(key for key in report["missing_keys"] if not key.endswith("masked_spec_embed")):
            raise ValueError(f"it has no weights for {lacking[0]}, so it was not trained for CTC")
        makers = transformers.AutoFeatureExtractor, transformers.AutoTokenizer
        extractor, tokenizer = (maker.from_pretrained(name, trust_remote_code=False) for maker in makers)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"{PREFIX}{name} cannot be loaded as a CTC network: {str(error).splitlines()[0]}") from None
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
    return network.float().eval(), extractor, tokenizer
