"""Whole systems, from audio to words or speakers: their pipeline, its parts, and their model file."""

from union_torch.systems.acoustic_models import AcousticModel
from union_torch.systems.compensators import Compensator
from union_torch.systems.ctc_recognizer import CTCRecognizer
from union_torch.systems.detector import SpeechDetector
from union_torch.systems.enhancer import Enhancer
from union_torch.systems.identifier import SpeakerIdentifier
from union_torch.systems.loading import load
from union_torch.systems.nmf_stage import NMFSeparation
from union_torch.systems.observation import ModelInfo, Observation
from union_torch.systems.options import Options
from union_torch.systems.phone_recognizer import PhoneRecognizer
from union_torch.systems.pipeline import BatchTrace, Pipeline, Trace
from union_torch.systems.recognizer import Recognizer
from union_torch.systems.room_stages import MVDR, DelayAndSum, Dereverberation, MaskedMVDR, Separation
from union_torch.systems.scorers import Scorer
from union_torch.systems.signal_stages import SignalStage
from union_torch.systems.speaker_ranking import Candidate, Identification, Verification
from union_torch.systems.streaming import Stream
from union_torch.systems.word_search import Recognition, Word

__all__ = [
    "MVDR",
    "AcousticModel",
    "BatchTrace",
    "CTCRecognizer",
    "Candidate",
    "Compensator",
    "DelayAndSum",
    "Dereverberation",
    "Enhancer",
    "Identification",
    "MaskedMVDR",
    "ModelInfo",
    "NMFSeparation",
    "Observation",
    "Options",
    "PhoneRecognizer",
    "Pipeline",
    "Recognition",
    "Recognizer",
    "Scorer",
    "Separation",
    "SignalStage",
    "SpeakerIdentifier",
    "SpeechDetector",
    "Stream",
    "Trace",
    "Verification",
    "Word",
    "load",
]
