"""Fetching a network through transformers. Only safetensors weights are read, and no remote code is run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from union_torch._files import describe
from union_torch._overwriting import note_input
from union_torch._writing import NO_ROOM
from union_torch.registry import roles

PREFIX = f"{roles.HUGGING_FACE}:"
CTC, ENCODER_DECODER = "a CTC network", "an encoder-decoder network"
_CLASSES = {CTC: "AutoModelForCTC", ENCODER_DECODER: "AutoModelForSpeechSeq2Seq"}
_WEIGHTS = "model.safetensors", "model.safetensors.index.json"


def kind_of(name: str) -> str:
    """Which of the two kinds a network is."""
    with _fetching(name, "a speech network") as transformers:
        config = _from_pretrained(transformers.AutoConfig, name)
        if type(config) in transformers.MODEL_FOR_CTC_MAPPING:
            return CTC
        if type(config) in transformers.MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING and config.is_encoder_decoder:
            return ENCODER_DECODER
        raise ValueError(
            f"it is a {config.model_type} model, which is neither CTC nor an encoder and decoder of speech"
        )


def download(name: str, kind: str) -> tuple[Any, Any, Any]:
    """The network, its feature extractor and its tokenizer."""
    with _fetching(name, kind) as transformers:
        for path in _folder_of_weights(transformers, name).iterdir():
            note_input(path)
            if path.match("model*.safetensors"):
                _check_whole(path)
        with torch.random.fork_rng(devices=[]):
            network, report = _from_pretrained(
                getattr(transformers, _CLASSES[kind]), name, use_safetensors=True, output_loading_info=True
            )
        # The vector that masks frames in training is the only weight that may be absent.
        if lacking := sorted(key for key in report["missing_keys"] if not key.endswith("masked_spec_embed")):
            raise ValueError(f"it has no weights for {lacking[0]}, so it was not trained to give text")
        makers = transformers.AutoFeatureExtractor, transformers.AutoTokenizer
        extractor, tokenizer = (_from_pretrained(maker, name) for maker in makers)
    return network.float().eval(), extractor, tokenizer


def _split_revision(name: str) -> tuple[str, str | None]:
    """``NAME@REVISION`` names a branch, a tag or a commit. A folder may have an @ in its own name."""
    repository, at, revision = name.partition("@")
    if not at or Path(name).is_dir():
        return name, None
    if not revision or Path(repository).is_dir():
        raise ValueError(
            f"in {PREFIX}{name}, give a model on the Hub before the @, and a branch, tag or commit after it"
        )
    return repository, revision


def _from_pretrained(maker: Any, name: str, **options: Any) -> Any:
    repository, revision = _split_revision(name)
    return maker.from_pretrained(repository, revision=revision, trust_remote_code=False, **options)


def _folder_of_weights(transformers: Any, name: str) -> Path:
    """With no safetensors, transformers would have the pickle converted, and load an unmerged pull request."""
    _from_pretrained(transformers.AutoConfig, name)  # A wrong name is told as such.
    repository, revision = _split_revision(name)
    for file in _WEIGHTS:
        try:
            if found := transformers.utils.cached_file(repository, file, revision=revision):
                return Path(found).parent
        except OSError as error:
            if full := [own for own in (error, error.__cause__) if getattr(own, "errno", None) in NO_ROOM]:
                raise ValueError(f"the cache of Hugging Face, which HF_HOME names, is full: {full[0]}") from None
    raise ValueError(f"its {_WEIGHTS[0]} cannot be found or fetched, and weights in a pickle are not read")


def _check_whole(weights: Path) -> None:
    try:
        with safe_open(weights, "pt"):
            pass
    except SafetensorError as error:
        raise ValueError(f"{weights} is cut short or damaged, so delete it and fetch it again ({error})") from None


@contextmanager
def _fetching(name: str, kind: str) -> Iterator[Any]:
    """Gives transformers. What goes wrong inside becomes one clear error."""
    try:
        import transformers
    except ImportError:
        raise ImportError(f"{PREFIX}{name} needs the hf extra: pip install transformers") from None
    repository, _ = _split_revision(name)
    if not Path(name).is_dir() and (repository.count("/") > 1 or name.startswith((".", "/")) or not repository):
        raise FileNotFoundError(f"the model folder {name!r} does not exist")
    try:
        with quietly():
            yield transformers
    except MemoryError:
        raise
    except Exception as error:  # The errors of the Hub's client and of its transport share no other base.
        first, _, rest = describe(error).strip().partition("\n")
        reason = f"{first} {' '.join(rest.split())[:300]}" if first.endswith(":") else first or type(error).__name__
        raise ValueError(f"{PREFIX}{name} cannot be loaded as {kind}: {reason}") from error


@contextmanager
def quietly() -> Iterator[None]:
    """Without transformers' bars, and its remarks on calls that the user did not write."""
    from transformers.utils import logging

    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    try:
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
