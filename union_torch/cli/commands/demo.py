import os
import shlex
import shutil
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from union_torch._writing import check_writable
from union_torch.cli.commands import _kinds
from union_torch.cli.output import print_table
from union_torch.config import Config
from union_torch.data import Noise, Utterance
from union_torch.data.audio import write_audio
from union_torch.data.synthetic import SAMPLE_RATE, VOICES, synthesize_corpus
from union_torch.evaluation import evaluate, summarize
from union_torch.registry import roles
from union_torch.systems import Enhancer, load
from union_torch.systems.pipeline.system import System
from union_torch.training import train

_SNRS_DB = (10, 0)
_SAMPLE_VOICE = "m7"  # To the enhancer, the held notes of a high synthetic voice are tones too.
_TASKS = {
    "digits": (
        "Digit strings right, %, in voices that training never heard",
        {"model.gaussians": 4, "training.speed_change": 0, "gradient.epochs": 0},
    ),
    "speakers": ("Speakers right, %", {"model.gaussians": 8}),
}


def run(arguments: Namespace) -> None:
    out = Path(arguments.out)
    print("The speech in this demo is synthetic (eSpeak NG). Figures on real speech are in docs/results/.", flush=True)
    for task in _TASKS:
        for preset in (f"{task}-fullband", task):
            check_writable(out / f"{preset}.safetensors", _kinds.model(Config.load(preset).task, lambda: VOICES))
    corpus = synthesize_corpus(out)
    tables, plain = {}, [roles.PLAIN_SCORER]
    for task, (title, overrides) in _TASKS.items():
        accuracies = []
        for preset, scoring in ((f"{task}-fullband", plain), (task, [*plain, *roles.DEMO_SCORERS])):
            print(f"Training {preset} on clean speech", file=sys.stderr)
            system = train(
                Config.load(preset, overrides | {"training.dev_share": 0.04}),
                corpus[f"{task}-train"],
                progress=sys.stderr.isatty(),
            )
            assert isinstance(system, System)
            system.save(out / f"{preset}.safetensors")
            accuracies += _measure(system, corpus[f"{task}-test"], scoring)
        tables[title] = zip(["clean", *(f"ring tone at {snr} dB" for snr in _SNRS_DB)], *accuracies, strict=True)
    for title, rows in tables.items():
        print_table(f"\n{title}", ["", "full-band", *plain, *(f"{name} union" for name in roles.DEMO_SCORERS)], rows)

    own = (utterance for utterance in corpus["digits-test"] if utterance.speaker == _SAMPLE_VOICE)
    sample = max(own, key=lambda utterance: len((utterance.text or "").split()))
    speech = sample.read(SAMPLE_RATE)
    ring = Noise.parse("ringtone", SAMPLE_RATE).draw(speech, 0, 0, np.random.default_rng(0))
    write_audio(out / "clean.wav", speech, SAMPLE_RATE)
    write_audio(out / "ringtone.wav", speech + ring, SAMPLE_RATE)
    enhancer = load("speech-enhancer")
    assert isinstance(enhancer, Enhancer)
    write_audio(out / "enhanced.wav", enhancer.enhance(speech + ring, SAMPLE_RATE), SAMPLE_RATE)
    print(f"Listen to {out / 'ringtone.wav'}, and then to {out / 'enhanced.wav'}: the same after the enhancer.")
    print(f'The models and recordings are in {out}. The samples say "{sample.text}". Try next:\n')
    paths = (os.fspath(out / name) for name in ("digits.safetensors", "clean.wav", "ringtone.wav"))
    print(f"  {shlex.join([*_command(), 'recognize', *paths])}")


def _measure(system: System, utterances: list[Utterance], scoring: list[str]) -> list[list[float]]:
    rows = summarize(evaluate(system, utterances, scoring=scoring, noises=["ringtone"], snrs_db=_SNRS_DB), words=False)
    return [[row["accuracy"] for row in rows if row["scoring"] == name] for name in scoring]


def _command() -> list[str]:
    """How to run this program again, even if its environment is not activated."""
    script = Path(sys.executable).with_name("union-torch")
    if shutil.which("union-torch") == os.fspath(script):
        return ["union-torch"]
    return [os.fspath(script)] if script.exists() else [sys.executable, "-m", "union_torch"]
