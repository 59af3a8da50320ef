"""Rebuild the built-in enhancer's prior from clean speech.

    python recipes/speech_enhancer.py FOLDER [MODEL]

FOLDER holds librispeech/dev-clean/, speechocean/ and an4/. A prior of adults alone takes a child's voice for a tone.
"""

import sys
from pathlib import Path

from union_torch.data import Utterance
from union_torch.data.folders import find_audio
from union_torch.training import train

EVERY = {"librispeech/dev-clean": 4, "speechocean": 3, "an4/wav/an4_clstk": 4}
BUILT_IN = Path(__file__).parents[1] / "union_torch" / "models" / "speech-enhancer.safetensors"

if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    files = [file for name, step in EVERY.items() for file in find_audio(Path(sys.argv[1], name))[::step]]
    train("enhancer", list(map(Utterance, files)), progress=True).save(sys.argv[2] if sys.argv[2:] else BUILT_IN)
