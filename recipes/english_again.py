"""Train ``english`` for another round, from the weights that it has. The same command resumes a run that was stopped.

    python recipes/english_again.py DATA WORK [--start MODEL] [--epochs N] [--devices N]

DATA holds librispeech/, librispeech-more/, speechocean/ and an4/. The model is written to WORK/english.safetensors.
"""

from argparse import ArgumentParser
from pathlib import Path

import torch
from english import write_manifests

import union_torch
from union_torch import _distributed
from union_torch.data import read_manifest
from union_torch.data.corpora import librispeech
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import check_recordings, in_own_labels
from union_torch.training.corpus import Augmentation, long_enough
from union_torch.training.data import make_corpus
from union_torch.training.fitting import Fitter
from union_torch.training.phones.aligner import spellable
from union_torch.training.phones.frames import train_on_frames

if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--start", default="english")
    parser.add_argument("--epochs", type=int, default=14)
    parser.add_argument("--rate", type=float, default=0.004, help="the peak of the learning rate")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--devices", type=int, default=1)
    arguments = parser.parse_args()
    work, job = arguments.work, _distributed.launch(arguments.device, arguments.devices)
    torch.manual_seed(arguments.seed)
    english = union_torch.load(arguments.start)
    preset = union_torch.Config.load("phones")
    english.config = preset.replace({"gradient.epochs": arguments.epochs, "gradient.learning_rate": arguments.rate})
    write_manifests(arguments.data, work, [])
    rows = read_manifest(work / "train.csv")
    rows += [row for part in librispeech(arguments.data / "librispeech-more").values() for row in part]
    rows = in_own_labels(english, rows, normalize=True)
    known, words = english.phones.dictionary, {word for row in rows for word in row.text.split()}
    spelt = known.with_words(known.guess(sorted(word for word in words if not known[word])))
    english.lexicon = english.phones.lexicon(spelt)  # For the training alone.
    rows = spellable(rows, {word for word in words if not spelt[word]}, "cannot be spelt")
    recordings = long_enough(english, check_recordings(SignalChain(english), rows, progress=True))
    corpus = make_corpus(english, recordings, work / "cache", [Augmentation()])
    identity = f"{arguments.start} {arguments.epochs} {arguments.rate} {arguments.seed}"
    fitter = Fitter(job, identity, arguments.seed, work / "checkpoints", work / "metrics", progress=True)
    train_on_frames(english.requires_grad_(), corpus, None, fitter)
    english.config = preset
    if _distributed.rank() == 0:
        english.cpu().eval().save(work / "english.safetensors")
