"""Recognising any words that a dictionary can spell in phones."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from union_torch.config import Config
from union_torch.data.dictionary import Dictionary
from union_torch.decoding.graphs import AnyLexicon
from union_torch.systems.pipeline.options import Options
from union_torch.systems.words.phones import Phones
from union_torch.systems.words.recognizer import Recognizer


class PhoneRecognizer(Recognizer):
    """A recogniser whose classes are states of phones in context, so that a grammar may use words that it never heard.

    Its ``labels`` are the words that it was trained on, or none if there were over 2,000. It then needs a grammar.
    """

    def __init__(
        self,
        config: Config,
        labels: Sequence[str],
        insertion_penalties: Mapping[str, float] | None = None,
        environments: Sequence[str] = (),
        *,
        phones: Phones,
    ) -> None:
        self.phones = phones
        super().__init__(config, labels, insertion_penalties, environments)

    def _make_lexicon(self, config: Config, labels: Sequence[str]) -> tuple[AnyLexicon, int]:
        return self.phones.lexicon(), self.phones.classes

    @classmethod
    def restore(cls, config: Config, metadata: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        if lacking := {"tying", "dictionary"} - tensors.keys():
            raise ValueError(f"it has no {min(lacking)}")
        tying, dictionary = (
            tensors.pop("tying").short().numpy(),
            Dictionary.unpack(tensors.pop("dictionary").numpy().tobytes()),
        )
        phones = Phones(metadata.pop("phones", ()), tying, dictionary, config.model.silence_states)
        return super().restore(config, metadata | {"phones": phones}, tensors)

    def _tensors(self) -> dict[str, Tensor]:
        packed = torch.frombuffer(bytearray(self.phones.dictionary.packed), dtype=torch.uint8)
        return super()._tensors() | {"tying": torch.tensor(self.phones.tying), "dictionary": packed}

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"phones": list(self.phones.names)}

    def class_units(self) -> Tensor:
        units = torch.full((self.num_classes,), len(self.phones.names))
        for phone in range(len(self.phones.names)):
            units[torch.tensor(self.phones.tying[:, phone]).long()] = phone
        return units.to(self.device)

    def _phone_names(self) -> Sequence[str]:
        return [(*self.phones.names, "")[unit] for unit in self.class_units().tolist()]

    def _dictionary(self, options: Options) -> Dictionary | None:
        return None if options.dictionary is None else Dictionary.load(options.dictionary)

    def _lexicon_with(self, dictionary: Dictionary | None) -> AnyLexicon:
        return self.lexicon if dictionary is None else self.phones.lexicon(dictionary)

    def _knows(self, lexicon: AnyLexicon, own: Container[str], word: str) -> bool:
        return (word in own or bool(self.phones.dictionary[word])) and super()._knows(lexicon, own, word)

    @property
    def units_fingerprint(self) -> str:
        return self.phones.fingerprint
