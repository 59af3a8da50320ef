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
from matplotlib import image

from tests.helpers import QUICK, run_python
from union_torch import load
from union_torch.cli import main
from union_torch.cli.commands import demo, doctor
from union_torch.cli.parser import make_parser
from union_torch.data import synthetic, write_manifest
from union_torch.training.kinds import words

_TRAIN = " ".join(f"--{name}={value}" for name, value in QUICK.items())
# Each command's arguments, the file that it writes, and that file's kind.
WRITERS = {
    "recognize": ("digits list.csv audio --out out", "out", "results"),
    "recognize ": ("digits a.wav --format kaldi --out out", "out", "results"),
    "spot": ("english a.wav --phrases a.txt --out out", "out", "results"),
    "align": ("digits a.wav said.txt --format srt --out out", "out", "subtitles"),
    "identify": ("speakers list.csv --json --out out", "out", "results"),
    "enhance": ("a.wav --out out.wav", "out.wav", "enhanced"),
    "inspect": ("digits a.wav --out out.png", "out.png", "plot"),
    "enroll": ("speakers a.wav audio --speaker new --replace --out out", "out", "identifier"),
    "speakers": ("speakers --remove f1 --out out", "out", "identifier"),
    "adapt": ("digits list.csv --method map --out out", "out", "recogniser"),
    "evaluate": ("digits list.csv --out .", "trials.csv", "trials"),
    "evaluate ": (
        "digits list.csv --recommend --scoring product --compensation none --stages none --store out",
        "out",
        "recogniser",
    ),
    "train": (f"--config a.yaml --train all.csv {_TRAIN} --out out", "out", "recogniser"),
    "prepare": ("librispeech corpus .", "dev.csv", None),
    "doctor": ("--report out", "out", "report"),
    "demo": ("--out .", "audio/digits-train/m1_0.wav", None),
}
ONLY_PRINT = {"listen", "detect", "methods"}


@pytest.fixture(autouse=True)
def _files(digits_model, speakers_model, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
    monkeypatch.setattr(doctor.runner, "FULL", [])
    monkeypatch.setattr(demo, "train", lambda *_, **__: sys.exit(0))  # It has written its recordings by then.
    monkeypatch.setattr(synthetic, "VOICES", synthetic.VOICES[:1])
    chapter = Path("corpus/dev-clean/1/2")
    for folder in (Path("audio/digits-train"), chapter):
        folder.mkdir(parents=True)
    copies = {"digits": digits_model, "speakers": speakers_model, chapter / "1-2-0.wav": rows[0].audio}
    for name, source in (copies | {"a.wav": rows[0].audio, "audio/b.wav": rows[1].audio}).items():
        shutil.copy(source, name)
    first = type(rows[0])(Path("a.wav"), rows[0].text, rows[0].speaker)
    write_manifest("list.csv", [first])
    write_manifest("all.csv", [first, *rows[1:]])
    texts = {"a.jsgf": "public <a> = (one | two)+;", "a.txt": first.text}
    for name, text in (
        texts | {"a.yaml": "task: words", "said.txt": first.text, chapter / "1-2.trans.txt": "1-2-0 ONE"}
    ).items():
        Path(name).write_text(text)


def test_the_table_has_every_command():
    commands = make_parser()._subparsers._group_actions[0].choices
    assert {*map(str.strip, WRITERS), *ONLY_PRINT} == set(commands)


def run(cli, command, *more):
    return cli(command.strip(), *WRITERS[command][0].split(), *more)


_present = {}


@pytest.fixture
def present(cli):
    """By its kind, each file that might be there. Those with a kind are old results, which came from elsewhere."""
    if not _present:
        for command in ("recognize", "align", "enhance", "inspect", "evaluate", "doctor"):
            _, out, kind = WRITERS[command]
            assert run(cli, command).status == 0
            _present[kind] = Path(out).read_bytes()
            Path(out).unlink()
        assert cli("enroll", "speaker-background", "a.wav", "--speaker", "Ana", "--out", "people").status == 0
        load("speech-enhancer").save("enhancer")
        image.imsave("photo.jpg", [[0, 1], [1, 0]])
        Path("notes").write_text("Call Ana\nabout the lamps\n")
        Path("lines.jsonl").write_text('{"audio": "a.wav", "text": "one two"}\n')
        Path("table.tsv").write_text("audio\ttext\na.wav\tone two\n")
        names = "people enhancer photo.jpg notes lines.jsonl table.tsv a.wav all.csv a.jsgf a.yaml said.txt"
        files = {"recogniser": "digits", "identifier": "speakers"} | {name: name for name in names.split()}
        _present.update({kind: Path(name).read_bytes() for kind, name in files.items()})
    return _present


@pytest.mark.parametrize("command", WRITERS)
def test_only_a_file_of_its_own_kind_is_replaced(cli, command, present):
    _, out, own = WRITERS[command]
    for kind, content in present.items():
        if kind == own or (kind, own) == ("results", "subtitles"):
            continue
        Path(out).write_bytes(content)
        outcome = run(cli, command)
        assert (outcome.status, "--overwrite" in outcome.err) == (1, True), (kind, outcome.err)
        assert Path(out).read_bytes() == content
    assert run(cli, command, "--overwrite").status == 0
    assert Path(out).read_bytes() != content


@pytest.mark.parametrize("command", WRITERS)
def test_old_results_are_replaced_whole_and_with_their_mode_unless_they_were_edited(cli, command, present, monkeypatch):
    out, kind = Path(WRITERS[command][1]), WRITERS[command][2]
    old = present.get(kind, b"")
    out.write_bytes(old)
    out.chmod(0o640)
    with monkeypatch.context() as failing:
        failing.setattr(os, "fsync", lambda _: os.write(os.open(".", os.O_RDONLY), b"?"))
        assert (run(cli, command).status, out.read_bytes()) == (1, old)
    for _ in range(2):
        number = out.stat().st_ino
        outcome = run(cli, command)
        assert outcome.status == 0, outcome.err
        assert (out.stat().st_ino != number, stat.S_IMODE(out.stat().st_mode)) == (True, 0o640)
    assert [path.name for path in out.parent.glob(".*") if path.suffix != ".lock"] == []
    if kind not in ("recogniser", "identifier"):
        edited = out.read_bytes() + b"my own line\n"
        out.unlink()  # As some editors save.
        out.write_bytes(edited)
        assert "has been changed since it was written" in run(cli, command).err
        assert out.read_bytes() == edited


def test_a_manifest_with_no_checksum_stays_unless_it_would_be_written_alike(cli, monkeypatch):
    assert run(cli, "prepare").status == 0
    monkeypatch.setattr("union_torch._overwriting._CHECKSUMS", Path("a.wav"))  # No folder can be made there.
    assert run(cli, "prepare").status == 0
    Path("train.csv").unlink()
    Path("test.csv").write_text("audio,text\na.wav,mine\n")
    assert "test.csv is not what this command wrote" in run(cli, "prepare").err
    assert not Path("train.csv").exists()


_HEARING = "--noise-estimate noise.wav --stages nmf:bases.wav --plugin plugin.py"
# For each of WRITERS, further arguments, and the files that it then reads.
READERS = {
    "recognize": (
        f"--grammar a.jsgf {_HEARING}",
        "digits list.csv a.wav audio/b.wav a.jsgf noise.wav bases.wav plugin.py",
    ),
    "recognize ": ("--phrases a.txt", "a.txt"),
    "spot": ("--dictionary a.dict", "a.wav a.txt a.dict"),
    "align": ("", "digits a.wav said.txt"),
    "identify": ("", "speakers list.csv a.wav"),
    "enhance": ("--stages nmf:bases.wav", "a.wav bases.wav"),
    "inspect": ("--noise-estimate noise.wav", "digits a.wav noise.wav"),
    "enroll": ("", "a.wav audio/b.wav"),
    "speakers": ("--plugin plugin.py", "plugin.py"),
    "adapt": ("", "list.csv a.wav"),
    "evaluate": ("--noise noise.wav --snr 9", "digits list.csv a.wav noise.wav"),
    "evaluate ": ("", "list.csv a.wav"),
    "train": ("", "a.yaml all.csv a.wav"),
    "prepare": ("", "corpus/dev-clean/1/2/1-2.trans.txt"),
    "doctor": ("--plugin plugin.py", "plugin.py"),
    "demo": ("--plugin plugin.py", "plugin.py"),
}


@pytest.mark.parametrize("command", WRITERS)
def test_an_input_is_not_overwritten_under_any_name_or_option(cli, command):
    (more, inputs), out = READERS[command], Path(WRITERS[command][1])
    for name in ("noise.wav", "bases.wav"):
        soundfile.write(name, np.random.default_rng(0).normal(0, 0.001, 8000), 8000)
    Path("a.dict").write_text("zqx N OW")
    Path("plugin.py").write_text("pass")
    for turn, source in enumerate(map(Path, inputs.split())):
        before = source.read_bytes()
        (os.symlink, os.link)[turn % 2](source.resolve(), out)
        outcome = run(cli, command, *more.split(), "--overwrite")
        assert (outcome.status, outcome.err.count("would overwrite the input")) == (1, 1), (source, outcome.err)
        assert source.read_bytes() == out.read_bytes() == before
        out.unlink()


def test_a_pattern_after_out_does_not_cost_the_first_recording(cli):
    before = Path("a.wav").read_bytes()
    for command in (["recognize", "digits"], ["enhance"], ["enroll", "speaker-background", "--speaker", "Ana"]):
        assert cli(*command, "--out", "a.wav", "audio/b.wav").status == 1
        assert Path("a.wav").read_bytes() == before


def test_the_file_behind_standard_input_is_an_input(cli, monkeypatch):
    with Path("a.wav").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite the input -" in cli(*"recognize digits - --out a.wav --overwrite".split()).err  # noqa: SIM905


def test_old_results_stay_when_nothing_succeeded(cli):
    Path("old.txt").write_text("b.wav\told\n")
    assert cli("recognize", "digits", "typo.wav", "--out", "old.txt").status == 1
    assert Path("old.txt").read_text() == "b.wav\told\n"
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
    again = ["enroll", "speaker-background", "audio", "--speaker", "Cy", "--out", "home"]
    assert "home holds the voices of 'Cy'" in cli(*again).err
    assert cli(*again, "--replace").status == 0
    assert "holds the voices of 'Cy'" in cli("train", "--config", "speakers", "--train", "all.csv", "--out", "home").err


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
