"""Whole systems, from audio to words or speakers, and their model file."""

from union_torch.systems.identifier import Candidate, Identification, SpeakerIdentifier
from union_torch.systems.loading import load
from union_torch.systems.recognizer import Recognition, Recognizer, Word

__all__ = ["Candidate", "Identification", "Recognition", "Recognizer", "SpeakerIdentifier", "Word", "load"]
