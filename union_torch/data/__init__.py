"""Audio files, manifests, corpus recipes, noise and rooms. Nothing here needs torch."""

from union_torch.data.audio import read_audio, read_channels
from union_torch.data.manifest import DataError, Utterance, read_manifest, write_manifest
from union_torch.data.noise import Noise
from union_torch.data.recipes import prepare
from union_torch.data.rooms import Room

__all__ = [
    "DataError",
    "Noise",
    "Room",
    "Utterance",
    "prepare",
    "read_audio",
    "read_channels",
    "read_manifest",
    "write_manifest",
]
