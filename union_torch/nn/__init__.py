"""Modules: thin holders of parameters over :mod:`union_torch.functional`."""

from union_torch.nn.front_ends import FrequencyFiltered, FrontEnd, FullbandMFCC, SubbandMFCC
from union_torch.nn.gmm import DiagonalGMM
from union_torch.nn.unions import ConditionalUnion, Evidence, PosteriorUnion, Product, UnionLayer

__all__ = [
    "ConditionalUnion",
    "DiagonalGMM",
    "Evidence",
    "FrequencyFiltered",
    "FrontEnd",
    "FullbandMFCC",
    "PosteriorUnion",
    "Product",
    "SubbandMFCC",
    "UnionLayer",
]
