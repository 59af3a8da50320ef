"""Train ``english`` for another round, from the weights that it has. The same command resumes a run that was stopped.

    python recipes/english_again.py DATA WORK SOUNDS [--start MODEL] [--steady N] [--epochs N] [--devices N]

DATA holds librispeech/, librispeech-more/, speechocean/, an4/ and sounds/. SOUNDS is what more_sounds.py made.
The model is written to WORK/english.safetensors.
"""

from argparse import ArgumentParser
from pathlib import Path

import torch
from english import training_corpus
from speech_detector import split_sounds

import union_torch
from union_torch import _distributed
from union_torch.data import read_audio
from union_torch.data.folders import find_audio
from union_torch.training.fitting import Fitter
from union_torch.training.phones.frames import train_further

DEV_AMBIENCES = ("boat", "city", "rain")  # Kept out, to tune on.
KEPT = 0.25  # The share of the old weights in the new. On dev data, that mean beats both.
DETECTION = {"detection.lead_weight": 1.5}  # It has now heard many sounds that are no speech.

if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("sounds", type=Path)
    parser.add_argument("--start", default="english")
    parser.add_argument("--steady", type=int, default=4, help="epochs at the peak rate")
    parser.add_argument("--epochs", type=int, default=6, help="epochs with MMI, over which the rate then falls")
    parser.add_argument("--rate", type=float, default=0.003, help="the peak of the learning rate")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    arguments = parser.parse_args()
    work, job = arguments.work, _distributed.launch(arguments.device, arguments.devices)
    torch.manual_seed(arguments.seed)
    english = union_torch.load(arguments.start)
    preset = union_torch.Config.load("phones")
    gradient = {"epochs": arguments.epochs, "learning_rate": arguments.rate, "batch_frames": 10_800 // job.devices}
    english.config = preset.replace({f"gradient.{key}": value for key, value in gradient.items()})
    corpus = training_corpus(english, arguments.data, work)
    identity = f"{arguments.start} {arguments.steady} {arguments.epochs} {arguments.rate} {arguments.seed}"
    fitter = Fitter(job, identity, arguments.seed, work / "checkpoints", work / "metrics", progress=True)
    paths = [path for path in split_sounds(arguments.data)["train"] if path.stem not in DEV_AMBIENCES]
    noises = (read_audio(path, english.sample_rate)[0] for path in 8 * paths + find_audio(arguments.sounds))
    before = [own.clone() for own in english.acoustic_model.state_dict().values()]
    train_further(english.requires_grad_(), corpus, noises, arguments.steady, fitter)
    for own, old in zip(english.acoustic_model.cpu().state_dict().values(), before, strict=True):
        own.lerp_(old, KEPT)
    english.config = preset.replace(DETECTION)
    if _distributed.rank() == 0:
        english.cpu().eval().save(work / "english.safetensors")
