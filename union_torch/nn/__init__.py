"""Modules: thin holders of parameters over ``union_torch.functional``."""

from union_torch.migrations.modules import keep_old_modules
from union_torch.nn.auditory import PNCC, BandCepstra, RastaPLP, WarpedMVDR
from union_torch.nn.evidence import Evidence, StreamScores
from union_torch.nn.extractor import FeatureExtractor
from union_torch.nn.faults import RandomFaults
from union_torch.nn.feature_compensation import (
    Imputation,
    MaxModel,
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
from union_torch.nn.hmm import HMM, Decoded
from union_torch.nn.input_monitor import InputMonitor
from union_torch.nn.losses import FrameCrossEntropy, MMILoss, MPELoss, SequenceLoss
from union_torch.nn.mixtures import Mixtures
from union_torch.nn.model_compensation import BPC, PMC, VTS
from union_torch.nn.monitored import MonitoredUnion
from union_torch.nn.networks import MultiStreamHead, StreamDropout
from union_torch.nn.noise import NoiseEstimate
from union_torch.nn.phone_network import PhoneNetwork
from union_torch.nn.repair import StreamRepair
from union_torch.nn.series_compensation import JUD, VTSEnhancement
from union_torch.nn.token_union import TokenTrace, TokenUnion
from union_torch.nn.union_layer import Monitored, Restored, UnionLayer
from union_torch.nn.union_loss import UnionLoss
from union_torch.nn.union_mean import UnionMean
from union_torch.nn.unions import (
    AdaptiveUnion,
    ConditionalUnion,
    FullCombination,
    LearnedUnion,
    MarginalUnion,
    MultiBand,
    PosteriorUnion,
    Product,
)

__all__ = [
    "BPC",
    "HMM",
    "JUD",
    "PMC",
    "PNCC",
    "VTS",
    "AdaptiveUnion",
    "BandCepstra",
    "ConditionalUnion",
    "Decoded",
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
    "MPELoss",
    "MarginalUnion",
    "MaxModel",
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
    "RandomFaults",
    "RastaPLP",
    "Restored",
    "SNRMask",
    "SequenceLoss",
    "SpectralSubtraction",
    "StreamDropout",
    "StreamRepair",
    "StreamScores",
    "SubbandMFCC",
    "SubbandMFCCAndFiltered",
    "TokenTrace",
    "TokenUnion",
    "UnionLayer",
    "UnionLoss",
    "UnionMean",
    "VTSEnhancement",
    "WarpedMVDR",
    "WienerFilter",
]

keep_old_modules(__name__)
