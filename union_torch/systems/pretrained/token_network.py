"""An encoder-decoder network from transformers, behind the few calls that its engine needs."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from union_torch._names import look_up

_LEAST_SECONDS = 0.3  # Shorter sound is padded, for convolutions that are not.
_USUAL_SECONDS = 20  # The window of a network that does not say what it takes.


class TokenNetwork(nn.Module):
    """It writes tokens by its own ``generate``.

    Attributes:
        window: The most samples that it is given at once.
        is_padded: Whether every window is padded to that. Only then do windows of unlike length share a batch.
    """

    def __init__(self, network: Any, extractor: Any, tokenizer: Any) -> None:
        super().__init__()
        self.network, self._extractor, self._tokenizer = network, extractor, tokenizer
        self.sample_rate: int = extractor.sampling_rate
        self.is_padded = network.config.model_type == "whisper"
        self.window: int = extractor.n_samples if self.is_padded else _USUAL_SECONDS * self.sample_rate
        _keep_attention(network.get_decoder())

    @property
    def languages(self) -> dict[str, int]:
        """The token of each language's code, if it knows several."""
        settings = self.network.generation_config
        known = getattr(settings, "lang_to_id", {}) if getattr(settings, "is_multilingual", False) else {}
        return {name.strip("<|>"): token for name, token in known.items()}

    @property
    def beams(self) -> int:
        return self.network.generation_config.num_beams or 1

    def code_of(self, language: str) -> str | None:
        """The code for a code or a name. It is ``None`` where the network needs no telling."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        if not (codes := self.languages):
            if self.is_padded and language.lower() in ("en", "english"):
                return None
            raise ValueError(f"this network cannot be told a language, such as {language!r}; leave it out")
        names = {name: code for name, code in TO_LANGUAGE_CODE.items() if code in codes}
        return look_up("language", language.lower(), {code: code for code in codes} | names)

    def encode(self, sounds: Sequence[np.ndarray]) -> Any:
        """Unless they are padded, the sounds must be of one length."""
        least = round(_LEAST_SECONDS * self.sample_rate)
        sounds = [np.pad(sound, (0, max(0, least - len(sound)))) for sound in sounds]
        inputs = self._extractor(sounds, sampling_rate=self.sample_rate, return_tensors="pt")
        values = inputs[self._extractor.model_input_names[0]].to(self.network.device, self.network.dtype)
        return self.network.get_encoder()(values.nan_to_num(0, 0, 0), return_dict=True)  # Silence has no variance.

    def first_step(self, encoded: Any) -> Tensor:
        """Whisper's log-probabilities of its first token, which is a language or says that there is no speech."""
        start = torch.full((len(encoded[0]), 1), self.network.generation_config.decoder_start_token_id)
        step = self.network(encoder_outputs=encoded, decoder_input_ids=start.to(self.network.device), use_cache=False)
        return step.logits[:, 0].float().log_softmax(-1)

    @property
    def no_speech(self) -> int | None:
        """That token."""
        before_text = getattr(self.network.generation_config, "no_timestamps_token_id", None)
        return None if before_text is None else before_text - 1

    def write(
        self, encoded: Any, languages: Sequence[str] | None, processor: Callable, stops: Sequence[Callable]
    ) -> Tensor:
        """The tokens of each row, after its prompt."""
        from transformers import LogitsProcessorList, StoppingCriteriaList

        settings = {"force_unique_generate_call": True} if self.is_padded else {}
        return self.network.generate(
            encoder_outputs=copy.copy(encoded),  # A beam search would widen it in place.
            attention_mask=torch.ones(encoded[0].shape[:2], dtype=torch.long, device=self.network.device),
            logits_processor=LogitsProcessorList([processor]),
            stopping_criteria=StoppingCriteriaList(stops),
            do_sample=False,
            **settings | ({"language": list(languages), "task": "transcribe"} if languages else {}),
        )

    @property
    def ends(self) -> list[int]:
        """The tokens that end a text."""
        return np.atleast_1d(self.network.generation_config.eos_token_id).tolist()

    def attention(self, encoded: Any, row: int, tokens: Sequence[int], samples: int) -> tuple[Tensor, float]:
        """Where the heads that follow the sound look after each of these tokens, and the samples in a frame."""
        own = type(encoded)(last_hidden_state=encoded[0][row : row + 1])
        given = torch.tensor([tokens], device=self.network.device)
        step = self.network(encoder_outputs=own, decoder_input_ids=given, output_attentions=True, use_cache=False)
        if heads := getattr(self.network.generation_config, "alignment_heads", None):
            heads = [
                step.cross_attentions[layer][0, head] for layer, head in heads if layer < len(step.cross_attentions)
            ]
        heads = heads or [
            head for layer in step.cross_attentions[len(step.cross_attentions) // 2 :] for head in layer[0]
        ]
        frame = (self.window if self.is_padded else samples) / heads[0].shape[-1]
        return torch.stack([head[:, : max(1, round(samples / frame))] for head in heads]), frame

    def read(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode(list(tokens), skip_special_tokens=True)


def _keep_attention(decoder: nn.Module) -> None:
    """Fused attention gives no weights. The decoder loses little without it, and the encoder keeps it."""
    plain = dict[int, Any]()
    for module in decoder.modules():
        if (config := getattr(module, "config", None)) is not None:
            module.config = plain.setdefault(id(config), copy.copy(config))
            plain[id(config)]._attn_implementation_internal = "eager"  # noqa: SLF001
