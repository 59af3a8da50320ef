"""Stateless mathematics on tensors. All scores are natural logs, and half precision is computed in float32."""

from union_torch.functional.gaussian import gmm_union
from union_torch.functional.hmm import BestPaths, hmm_forward, hmm_posteriors, viterbi
from union_torch.functional.union import UnionScores, log_union, posterior_union

__all__ = [
    "BestPaths",
    "UnionScores",
    "gmm_union",
    "hmm_forward",
    "hmm_posteriors",
    "log_union",
    "posterior_union",
    "viterbi",
]
