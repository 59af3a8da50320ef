"""Stateless mathematics on tensors. All scores are natural logs, and half precision is computed in float32."""

from union_torch.functional.alignment import Alignment, forced_align
from union_torch.functional.enhancement import max_union
from union_torch.functional.factorization import nmf
from union_torch.functional.gaussian import gmm_union
from union_torch.functional.hmm import BestPaths, hmm_forward, hmm_posteriors, viterbi
from union_torch.functional.losses import ctc_log_probs, frame_cross_entropy, mmi_loss, mpe_loss, sequence_loss
from union_torch.functional.monitoring import align_streams
from union_torch.functional.reliability import stream_reliability, utterance_background
from union_torch.functional.spatial import auxiva, mvdr, reverberate, time_delays, wpe
from union_torch.functional.union import (
    UnionScores,
    exact_union,
    log_union,
    marginal_union,
    posterior_union,
    segment_union,
    union_probability,
)

__all__ = [
    "Alignment",
    "BestPaths",
    "UnionScores",
    "align_streams",
    "auxiva",
    "ctc_log_probs",
    "exact_union",
    "forced_align",
    "frame_cross_entropy",
    "gmm_union",
    "hmm_forward",
    "hmm_posteriors",
    "log_union",
    "marginal_union",
    "max_union",
    "mmi_loss",
    "mpe_loss",
    "mvdr",
    "nmf",
    "posterior_union",
    "reverberate",
    "segment_union",
    "sequence_loss",
    "stream_reliability",
    "time_delays",
    "union_probability",
    "utterance_background",
    "viterbi",
    "wpe",
]
