"""What ``hf:NAME`` gives."""

from union_torch.systems.pipeline.engine import Engine
from union_torch.systems.pretrained.ctc_recognizer import CTCRecognizer
from union_torch.systems.pretrained.download import CTC, ENCODER_DECODER, download, kind_of
from union_torch.systems.pretrained.token_engine import TokenEngine
from union_torch.systems.pretrained.token_network import TokenNetwork


def open_network(name: str) -> CTCRecognizer | Engine:
    if kind_of(name) == CTC:
        return CTCRecognizer(name)
    return TokenEngine(TokenNetwork(*download(name, ENCODER_DECODER)))
