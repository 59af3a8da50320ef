"""Fetching a network through transformers. Only safetensors weights are read, and no remote code is run."""

from pathlib import Path
from typing import Any

import torch

from union_torch.registry import roles

PREFIX = f"{roles.HUGGING_FACE}:"


def download_ctc(name: str) -> tuple[Any, Any, Any]:
    """The network, its feature extractor and its tokenizer."""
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
