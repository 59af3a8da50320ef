"""Train the built-in ``english`` recogniser. The same command resumes a run that was stopped.

    python recipes/english.py DATA WORK [--more MANIFEST ...] [any options of union-torch train]

DATA holds librispeech/, speechocean/ and an4/. The model is written to WORK/english.safetensors.
"""

import sys
from argparse import ArgumentParser
from pathlib import Path

from union_torch.cli import main
from union_torch.data import read_manifest, write_manifest
from union_torch.data.corpora import hold_out_speakers, librispeech
from union_torch.data.recipes import prepare
from union_torch.systems import Recognizer
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import check_recordings, in_own_labels
from union_torch.training.corpus import Augmentation, Corpus, long_enough
from union_torch.training.data import make_corpus
from union_torch.training.phones.aligner import spellable


def write_manifests(data: Path, work: Path, more: list[Path]) -> None:
    """Write train.csv and dev.csv. The speakers of the test manifests under ``work`` are in neither."""
    prepare("librispeech", data / "librispeech", work / "librispeech")
    prepare("an4", data / "an4", work / "an4")
    for name, rows in hold_out_speakers(read_manifest(data / "speechocean" / "manifest.csv")).items():
        write_manifest(work / "speechocean" / f"{name}.csv", rows)
    for name in ("train", "dev"):
        manifests = [work / corpus / f"{name}.csv" for corpus in ("librispeech", "speechocean", "an4/words")]
        rows = [row for path in manifests + more * (name == "train") for row in read_manifest(path)]
        write_manifest(work / f"{name}.csv", rows)


def training_corpus(english: Recognizer, data: Path, work: Path) -> Corpus:
    """With librispeech-more. The model's lexicon gains guesses for the words that its dictionary lacks."""
    write_manifests(data, work, [])
    rows = read_manifest(work / "train.csv")
    rows += [row for part in librispeech(data / "librispeech-more").values() for row in part]
    rows = in_own_labels(english, rows, normalize=True)
    known, words = english.phones.dictionary, {word for row in rows for word in row.text.split()}
    spelt = known.with_words(known.guess(sorted(word for word in words if not known[word])))
    english.lexicon = english.phones.lexicon(spelt)
    rows = spellable(rows, {word for word in words if not spelt[word]}, "cannot be spelt")
    recordings = long_enough(english, check_recordings(SignalChain(english), rows, progress=True))
    return make_corpus(english, recordings, work / "cache", [Augmentation()])


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--more", type=Path, nargs="+", default=[], help="manifests of further training speech")
    arguments, options = parser.parse_known_args()
    work = arguments.work
    write_manifests(arguments.data, work, arguments.more)
    files = {
        "train": "train.csv",
        "dev": "dev.csv",
        "cache": "cache",
        "checkpoints": "checkpoints",
        "out": "english.safetensors",
    }
    sys.exit(
        main(["train", "--config", "phones", *(f"--{flag}={work / name}" for flag, name in files.items()), *options])
    )
