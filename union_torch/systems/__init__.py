"""Whole systems, from audio to words or speakers: their pipeline, its engines and methods, and their model file."""

from union_torch.migrations.modules import keep_old_modules
from union_torch.systems.enhancement.enhancer import Enhancer
from union_torch.systems.enhancement.streaming import EnhancerStream
from union_torch.systems.loading import load
from union_torch.systems.methods.compensators import Compensator
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.model.acoustic_models import AcousticModel
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.own_engines import from_engine
from union_torch.systems.pipeline.engine import Engine, Found, WindowBatch
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.pipeline.trace import BatchTrace, Trace
from union_torch.systems.pretrained.ctc_recognizer import CTCRecognizer
from union_torch.systems.sound.detector import SpeechDetector
from union_torch.systems.sound.nmf_stage import NMFSeparation
from union_torch.systems.sound.room_stages import MVDR, DelayAndSum, Dereverberation, MaskedMVDR, Separation
from union_torch.systems.sound.stages import SignalStage
from union_torch.systems.sound.windows import Window
from union_torch.systems.speakers.identifier import SpeakerIdentifier
from union_torch.systems.speakers.ranking import Candidate, Identification, Verification
from union_torch.systems.together.streams import DeviceStreams, device_streams
from union_torch.systems.words.aligning.results import AlignedWord, Alignment, Stretch
from union_torch.systems.words.aligning.textgrid import textgrid
from union_torch.systems.words.engine import WordEngine
from union_torch.systems.words.live.stream import Stream
from union_torch.systems.words.phone_recognizer import PhoneRecognizer
from union_torch.systems.words.recognizer import Recognizer
from union_torch.systems.words.results import Recognition, Slot, Word
from union_torch.systems.words.subtitles import subtitles

__all__ = [
    "MVDR",
    "AcousticModel",
    "AlignedWord",
    "Alignment",
    "BatchTrace",
    "CTCRecognizer",
    "Candidate",
    "Compensator",
    "DelayAndSum",
    "Dereverberation",
    "DeviceStreams",
    "Engine",
    "Enhancer",
    "EnhancerStream",
    "Found",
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
    "Slot",
    "SpeakerIdentifier",
    "SpeechDetector",
    "Stream",
    "Stretch",
    "Trace",
    "Verification",
    "Window",
    "WindowBatch",
    "Word",
    "WordEngine",
    "device_streams",
    "from_engine",
    "load",
    "subtitles",
    "textgrid",
]

keep_old_modules(__name__)
