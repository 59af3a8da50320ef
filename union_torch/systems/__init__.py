"""Whole systems, from audio to words or speakers, and their model file."""

from union_torch.systems.identifier import Candidate, Identification, SpeakerIdentifier, Verification
from union_torch.systems.loading import load
from union_torch.systems.recognizer import Recognition, Recognizer, Word

__all__ = [
    "Candidate",
    "Identification",
    "Recognition",
    "Recognizer",
    "SpeakerIdentifier",
    "Verification",
    "Word",
    "load",
]
