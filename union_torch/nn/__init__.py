"""Modules: thin holders of parameters over :mod:`union_torch.functional`."""

from union_torch.nn.evidence import Evidence, StreamScores
from union_torch.nn.extractor import FeatureExtractor
from union_torch.nn.feature_compensation import (
    Imputation,
    MissingData,
    ObservationUncertainty,
    SNRMask,
    SpectralSubtraction,
    WienerFilter,
)
from union_torch.nn.front_ends import (
    FrequencyFiltered,
    FrontEnd,
    FullbandMFCC,
    LogMel,
    SubbandMFCC,
    SubbandMFCCAndFiltered,
)
from union_torch.nn.gmm import DiagonalGMM
from union_torch.nn.input_monitor import InputMonitor
from union_torch.nn.losses import FrameCrossEntropy, MMILoss, SequenceLoss
from union_torch.nn.mixtures import Mixtures
from union_torch.nn.model_compensation import BPC, PMC, VTS
from union_torch.nn.monitored import Monitored, MonitoredUnion
from union_torch.nn.networks import MultiStreamHead, StreamDropout
from union_torch.nn.noise import NoiseEstimate
from union_torch.nn.phone_network import PhoneNetwork
from union_torch.nn.unions import (
    AdaptiveUnion,
    ConditionalUnion,
    FullCombination,
    LearnedUnion,
    MarginalUnion,
    MultiBand,
    PosteriorUnion,
    Product,
    UnionLayer,
)

__all__ = [
    "BPC",
    "PMC",
    "VTS",
    "AdaptiveUnion",
    "ConditionalUnion",
    "DiagonalGMM",
    "Evidence",
    "FeatureExtractor",
    "FrameCrossEntropy",
    "FrequencyFiltered",
    "FrontEnd",
    "FullCombination",
    "FullbandMFCC",
    "Imputation",
    "InputMonitor",
    "LearnedUnion",
    "LogMel",
    "MMILoss",
    "MarginalUnion",
    "MissingData",
    "Mixtures",
    "Monitored",
    "MonitoredUnion",
    "MultiBand",
    "MultiStreamHead",
    "NoiseEstimate",
    "ObservationUncertainty",
    "PhoneNetwork",
    "PosteriorUnion",
    "Product",
    "SNRMask",
    "SequenceLoss",
    "SpectralSubtraction",
    "StreamDropout",
    "StreamScores",
    "SubbandMFCC",
    "SubbandMFCCAndFiltered",
    "UnionLayer",
    "WienerFilter",
]
