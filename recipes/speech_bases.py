"""Learn the bases of speech for the signal stage ``nmf``.

    python recipes/speech_bases.py DATA WORK

DATA holds librispeech/, speechocean/ and an4/. The bases are written to WORK/speech-bases.safetensors.
"""

from argparse import ArgumentParser
from pathlib import Path

import torch
from english import write_manifests
from safetensors.torch import save_file

from union_torch.data import read_manifest
from union_torch.systems.sound.nmf_stage import NMFSeparation, learn_bases
from union_torch.systems.sound.stages import SpectralStage

RATE, BASES = 16_000, 64


class Analysis(SpectralStage):
    frame_seconds, overlap = NMFSeparation.frame_seconds, 2


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    write_manifests(arguments.data, arguments.work, [])
    sounds = (torch.tensor(row.read(RATE)) for row in read_manifest(arguments.work / "train.csv")[::25])
    magnitudes = torch.cat([Analysis(RATE).analyse(sound[None] / sound.std())[0, :, ::4].abs() for sound in sounds], 1)
    bases = learn_bases(magnitudes, BASES, 150)
    save_file({"bases": (bases / bases.amax(0)).half()}, arguments.work / "speech-bases.safetensors")
