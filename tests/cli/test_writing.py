"""Every command that writes goes by one rule."""

import errno
import multiprocessing
import os
import resource
import shutil
import signal
import stat
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.helpers import QUICK, run_python
from union_torch import load
from union_torch.cli import main
from union_torch.cli.commands import demo, doctor
from union_torch.cli.parser import make_parser
from union_torch.data import write_manifest
from union_torch.training.kinds import words

_TRAIN = " ".join(f"--{name}={value}" for name, value in QUICK.items())
_HEARING = "--noise-estimate noise.wav --stages nmf:bases.wav --plugin plugin.py"
_HEARD = "noise.wav bases.wav plugin.py"
# Each command's arguments, the file that it writes, and those that it reads.
WRITERS = {
    "recognize": (
        f"digits list.csv audio --grammar a.jsgf {_HEARING} --out out",
        "out",
        f"digits list.csv a.wav audio/b.wav a.jsgf {_HEARD}",
    ),
    "recognize ": ("english a.wav --phrases a.txt --dictionary a.dict --out out", "out", "a.txt a.dict"),
    "spot": ("english a.wav --phrases a.txt --dictionary a.dict --out out", "out", "a.wav a.txt a.dict"),
    "align": ("digits a.wav said.txt --out out", "out", "digits a.wav said.txt"),
    "identify": ("speakers list.csv --out out", "out", "speakers list.csv a.wav"),
    "enhance": ("a.wav --stages nmf:bases.wav --out out.wav", "out.wav", "a.wav bases.wav"),
    "inspect": ("digits a.wav --noise-estimate noise.wav --out out.png", "out.png", "digits a.wav noise.wav"),
    "enroll": ("speakers a.wav audio --speaker new --out out", "out", "a.wav audio/b.wav"),
    "speakers": ("speakers --remove f1 --plugin plugin.py --out out", "out", "plugin.py"),
    "adapt": ("digits list.csv --method map --out out", "out", "list.csv a.wav"),
    "evaluate": ("digits list.csv --noise noise.wav --snr 9 --out .", "trials.csv", "digits list.csv a.wav noise.wav"),
    "evaluate ": ("digits list.csv --recommend --scoring product --store out", "out", "list.csv a.wav"),
    "train": (f"--config a.yaml --train all.csv {_TRAIN} --out out", "out", "a.yaml all.csv a.wav"),
    "prepare": ("librispeech corpus .", "dev.csv", "corpus/dev-clean/1/2/1-2.trans.txt"),
    "doctor": ("--plugin plugin.py --report out", "out", "plugin.py"),
    "demo": ("--plugin plugin.py --out .", "audio/digits-train/m1_0.wav", "plugin.py"),
}
ONLY_PRINT = {"listen", "detect", "methods"}


@pytest.fixture(autouse=True)
def _files(digits_model, speakers_model, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chapter = Path("corpus/dev-clean/1/2")
    for folder in (Path("audio/digits-train"), chapter):
        folder.mkdir(parents=True)
    copies = {"digits": digits_model, "speakers": speakers_model, chapter / "1-2-0.wav": rows[0].audio}
    for name, source in (copies | {"a.wav": rows[0].audio, "audio/b.wav": rows[1].audio}).items():
        shutil.copy(source, name)
    for name in ("noise.wav", "bases.wav"):
        soundfile.write(name, np.random.default_rng(0).normal(0, 0.001, 8000), 8000)
    first = type(rows[0])(Path("a.wav"), rows[0].text, rows[0].speaker)
    write_manifest("list.csv", [first])
    write_manifest("all.csv", [first, *rows[1:]])
    texts = {"a.jsgf": "public <a> = (one | two)+;", "a.txt": "yes\nzqx", "a.dict": "zqx N OW", "plugin.py": "pass"}
    for name, text in (
        texts | {"a.yaml": "task: words", "said.txt": first.text, chapter / "1-2.trans.txt": "1-2-0 ONE"}
    ).items():
        Path(name).write_text(text)


def test_the_table_has_every_command():
    commands = make_parser()._subparsers._group_actions[0].choices
    assert {*map(str.strip, WRITERS), *ONLY_PRINT} == set(commands)


@pytest.mark.parametrize("command", WRITERS)
def test_inputs_old_outputs_and_modes_are_kept(cli, command, monkeypatch):
    line, out, inputs = WRITERS[command]
    arguments, out = [command.strip(), *line.split()], Path(out)
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
    monkeypatch.setattr(doctor.runner, "FULL", [])
    monkeypatch.setattr(demo, "train", lambda *_, **__: sys.exit(0))  # It has written its recordings by then.

    for turn, source in enumerate(map(Path, inputs.split())):
        before = source.read_bytes()
        (os.symlink, os.link)[turn % 2](source.resolve(), out)
        outcome = cli(*arguments)
        assert (outcome.status, outcome.err.count("would overwrite the input")) == (1, 1), (source, outcome.err)
        assert source.read_bytes() == out.read_bytes() == before
        out.unlink()

    out.write_text("old")
    out.chmod(0o640)
    with monkeypatch.context() as failing:
        failing.setattr(os, "fsync", lambda _: os.write(os.open(".", os.O_RDONLY), b"?"))
        assert (cli(*arguments).status, out.read_text()) == (1, "old")
    outcome = cli(*arguments)
    assert outcome.status == 0, outcome.err
    assert (out.read_bytes() != b"old", stat.S_IMODE(out.stat().st_mode)) == (True, 0o640)
    assert [path.name for path in out.parent.glob(".*") if path.suffix != ".lock"] == []


def test_the_file_behind_standard_input_is_an_input(cli, monkeypatch):
    with Path("a.wav").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite the input -" in cli("recognize", "digits", "-", "--out", "a.wav").err


def test_old_results_stay_when_nothing_succeeded(cli):
    Path("old.txt").write_text("old")
    assert (cli("recognize", "digits", "typo.wav", "--out", "old.txt").status, Path("old.txt").read_text()) == (
        1,
        "old",
    )
    assert cli("recognize", "digits", "typo.wav", "a.wav", "--out", "old.txt").status == 1
    assert Path("old.txt").read_text().startswith("a.wav\t")


@pytest.mark.parametrize("line", ["enhance a.wav --out out.wav", "inspect digits a.wav --out out.png"])
def test_a_disk_with_no_room_is_named_as_the_cause(cli, line):
    assert cli(*line.split()).status == 0
    before, limits = Path(line.split()[-1]).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        outcome = cli(*line.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcome.err == f"union-torch: error: {line.split()[-1]}: {os.strerror(errno.EFBIG).lower()}\n"
    assert Path(line.split()[-1]).read_bytes() == before


def test_people_are_listed_replaced_removed_and_never_lost(cli):
    assert cli("enroll", "speaker-background", "a.wav", "--speaker", "Ana", "--out", "home").status == 0
    assert cli("enroll", "home", "audio", "--speaker", "Ben", "--out", "home").status == 0
    refused = cli("enroll", "speaker-background", "a.wav", "--speaker", "Cy", "--out", "home")
    assert (refused.status, "home holds the voices of 'Ana', 'Ben'" in refused.err) == (1, True)
    before = load("home").gmm.means
    assert "give --replace" in cli("enroll", "home", "audio", "--speaker", "Ana", "--out", "home").err
    assert cli("enroll", "home", "audio", "--speaker", "Ana", "--replace", "--out", "home").status == 0
    assert cli("speakers", "home").out.split() == ["Ben", "Ana"]
    assert (load("home").gmm.means == before[[1, 1, 2]]).all()
    assert "did you mean 'Ben'" in cli("speakers", "home", "--remove", "Benn", "--out", "home").err
    assert cli("speakers", "home", "--remove", "Ben", "--out", "home").out == "Ana\n"
    assert cli("enroll", "speaker-background", "a.wav", "--speaker", "Cy", "--out", "home", "--overwrite").status == 0
    assert load("home").labels == ["Cy"]
    assert "warning: home holds the voices of 'Cy'" in cli("adapt", "digits", "list.csv", "--out", "home").err


def enrol_many():
    """Twenty at once. Every fourth is killed: as it starts, while it holds the lock, or halfway through its write."""

    def enrol(number):
        if number % 8 == 4:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        sys.exit(main(["enroll", "speakers", "a.wav", "--speaker", f"p{number}", "--out", "speakers"]))

    assert (
        main(["enroll", "speaker-background", "a.wav", "--speaker", "first", "--out", "speakers", "--overwrite"]) == 0
    )
    processes = [multiprocessing.get_context("fork").Process(target=enrol, args=[number]) for number in range(20)]
    for process in processes:
        process.start()
    for process in processes[::8]:
        time.sleep(0.1)
        process.kill()
    for process in processes:
        process.join()
    print("\ntold", *(f"p{number}" for number, process in enumerate(processes) if process.exitcode == 0))


def test_everyone_who_was_told_of_success_is_there():
    code = "from tests.cli.test_writing import enrol_many; enrol_many()"
    told = run_python(code, PYTHONPATH=str(Path(__file__).parents[2]), OMP_NUM_THREADS="1").split("told")[-1].split()
    assert 15 <= len(told) <= 18
    assert set(load("speakers").labels) >= {"first", *told}
