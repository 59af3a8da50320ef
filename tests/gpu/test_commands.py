"""Every command, with ``--device cuda`` on the simulated GPU, beside the same on the CPU."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.helpers import QUICK
from union_torch.cli import main
from union_torch.cli.commands import demo
from union_torch.cli.parser import make_parser
from union_torch.data import read_audio, write_manifest
from union_torch.training import tuning

_TRAIN = " ".join(f"--{name}={value}" for name, value in QUICK.items())
# Over four recordings in a batch are searched on the GPU, and fewer on the CPU.
LINES = [
    "recognize digits list.csv",
    "recognize digits a.wav --reject --format srt",
    "recognize english list.csv --words one,two,three,four,five,six,seven,eight,nine,zero",
    "recognize digits two.wav --channel union --enhance",
    "recognize digits two.wav --channel beamform --stages dereverberate",
    "recognize digits a.wav two.wav --together",
    "listen digits",
    "spot english a.wav --words one,two,three,four,five,six,seven,eight,nine,zero",
    "align english a.wav said.txt",
    "detect a.wav",
    "identify speakers list.csv",
    "enhance a.wav --out out.wav",
    "inspect digits a.wav --out out.png",
    "adapt digits list.csv --out out",
    "evaluate digits list.csv --noise white --snr 10 --scoring adaptive --out report",
    f"train --config digits --train all.csv {_TRAIN} --out out",
]
# These take no device, and must leave the GPU alone.
ON_THE_CPU = [
    "enroll speaker-background a.wav --speaker new --out out",
    "speakers speakers",
    "prepare librispeech corpus prepared",
    "methods",
]
ELSEWHERE = {"doctor", "demo"}  # In test_doctor.py, and below.


@pytest.fixture(autouse=True)
def _files(digits_model, speakers_model, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tuning, "_TRIALS", 3)
    for name, source in {"digits": digits_model, "speakers": speakers_model, "a.wav": rows[0].audio}.items():
        shutil.copy(source, name)
    sound, rate = read_audio("a.wav")
    noisy = sound[:, None] + np.random.default_rng(0).normal(0, 0.002, (len(sound), 2))
    soundfile.write("two.wav", noisy, rate)
    write_manifest("list.csv", rows[:6])
    write_manifest("all.csv", rows)
    Path("said.txt").write_text(rows[0].text)


def test_the_tables_have_every_command():
    commands = make_parser()._subparsers._group_actions[0].choices
    assert {line.split()[0] for line in (*LINES, *ON_THE_CPU)} | ELSEWHERE == set(commands)


@pytest.mark.parametrize("line", ON_THE_CPU, ids=lambda line: line[:30])
def test_a_command_with_no_device_leaves_the_gpu_alone(gpu, line):
    (chapter := Path("corpus/dev-clean/1/2")).mkdir(parents=True)
    shutil.copy("a.wav", chapter / "1-2-0.wav")
    (chapter / "1-2.trans.txt").write_text("1-2-0 ONE")
    assert main(line.split()) == 0
    assert not gpu.counts.operations


def test_so_does_the_demo(gpu, rows, monkeypatch):
    corpus = {f"{task}-{part}": rows for task in ("digits", "speakers") for part in ("train", "test")}
    monkeypatch.setattr(demo, "synthesize_corpus", lambda _: corpus)
    monkeypatch.setattr(demo, "_SAMPLE_VOICE", rows[0].speaker)
    monkeypatch.setattr(demo, "_TASKS", {"speakers": ("Speakers", {"model.gaussians": 2})})
    assert main(["demo", "--out", "."]) == 0
    assert not gpu.counts.operations


@pytest.mark.parametrize("line", LINES, ids=lambda line: line[:40])
def test_a_command_says_what_it_says_on_the_cpu(gpu, line, capsys, monkeypatch):
    outputs = []
    for device in ("cpu", "cuda"):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(Path("a.wav").read_bytes()))))
        Path("out").unlink(missing_ok=True)
        assert main([*line.split(), "--device", device]) == 0, capsys.readouterr().err
        outputs.append(capsys.readouterr().out)
        assert bool(gpu.take_counts().operations) == (device == "cuda")
    assert outputs[0] == outputs[1]
