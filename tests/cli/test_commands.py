import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import union_torch
from tests.helpers import run_python, speak
from union_torch.data import read_manifest
from union_torch.data.recipes import DIGITS
from union_torch.kernels.gmm_marginal import cpu as gmm_marginal
from union_torch.training import EMTraining


def test_train_with_overrides_then_identify(cli, speech, tmp_path):
    model = tmp_path / "new" / "model.safetensors"
    overrides = "--model.gaussians", 2, "--front_end.subtract_mean", "true", "--training.variance_floor", "1e-2"
    overrides += "--scoring.compensation", "none"
    trained = cli("train", "--config", "speakers", "--train", speech / "train.csv", "--out", model, *overrides)
    assert (trained.status, trained.out) == (0, f"{model}\t4 speakers\n")
    assert "Training speakers: epoch" in trained.err
    config = union_torch.load(model).config
    assert (config.model.gaussians, config.front_end.subtract_mean, config.training.variance_floor) == (2, True, 0.01)
    result = json.loads(cli("identify", model, speech / "test" / "f1_0.wav", "--json").out)
    assert result["speaker"] == "f1"
    assert len(result["runners_up"]) == 3


def test_recognize_keeps_the_order_of_files_manifests_and_folders(cli, digits_model, speech):
    rows = read_manifest(speech / "test.csv")
    outcome = cli("recognize", digits_model, rows[3].audio, speech / "test.csv", speech / "test", "--json")
    results = [json.loads(line) for line in outcome.out.splitlines()]
    paths = [row.audio for row in rows]
    assert [result["audio"] for result in results] == list(map(str, [paths[3], *paths, *sorted(paths)]))
    assert results[0]["text"] == " ".join(word["word"] for word in results[0]["words"]) == rows[3].text
    assert (outcome.status, outcome.err) == (0, "")


def test_one_bad_file_does_not_stop_the_rest(cli, digits_model, speech):
    row = read_manifest(speech / "test.csv")[0]
    outcome = cli("recognize", digits_model, "missing.wav", row.audio, "--scoring", "union", "--order", 1)
    assert outcome == (1, f"{row.audio}\t{row.text}\n", "union-torch: error: missing.wav does not exist\n")


def test_results_go_through_a_link_and_never_replace_a_pipe(cli, digits_model, rows, tmp_path):
    (tmp_path / "link").symlink_to("words.txt")
    os.mkfifo(tmp_path / "pipe")
    assert cli("recognize", digits_model, rows[0].audio, "--out", tmp_path / "link").status == 0
    assert rows[0].text in (tmp_path / "words.txt").read_text()
    assert "is a device or a pipe" in cli("recognize", digits_model, rows[0].audio, "--out", tmp_path / "pipe").err
    assert (tmp_path / "pipe").is_fifo()


def test_evaluate_prints_a_table_and_writes_it(cli, digits_model, speech, tmp_path):
    options = "--scoring", "product,union", "--order", 2, "--noise", "band:3", "--snr", "-5,10", "--out", tmp_path
    outcome = cli("evaluate", digits_model, speech / "test.csv", *options)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    conditions = [("clean", ""), ("band:3", "-5.0"), ("band:3", "10.0")]
    assert [(row["noise"], row["snr_db"], row["scoring"]) for row in rows] == [
        (*condition, scoring) for condition in conditions for scoring in ("product", "union:2")
    ]
    assert f"{float(rows[2]['word_error_rate']):.1f}" in outcome.out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recognize missing.safetensors a.wav", "the model missing.safetensors does not exist"),
        ("recognize short.wav a.wav", "short.wav is not a model file"),
        ("recognize {digits} short.wav", "short.wav lasts 10 ms, which is shorter than one frame"),
        ("recognize {digits} text.wav", "text.wav cannot be read as audio"),
        ("recognize {digits} a.wav --scoring best", "unknown scorer 'best'"),
        ("recognize {digits} a.wav --device tpu", "unknown device 'tpu'"),
        ("recognize {digits} a.wav --jsn", "unrecognized arguments: --jsn"),
        ("identify {digits} a.wav", "use union-torch recognize"),
        ("train --config digts --train a.csv --out m", "did you mean 'digits'"),
        ("train --config digits --train a.csv --out m", "the manifest a.csv does not exist"),
        ("train --config digits --train {test} --out .", ". is a folder"),
        ("train --config digits --train {test} --out m --model.states many", "model.states must be a valid integer"),
        (
            "train --config digits --train {test} --out m --front_end.kind fullband-mfcc",
            "front_end.bands does not apply",
        ),
        ("evaluate {digits} {test} --out o --noise nowhere.wav", "the noise nowhere.wav does not exist"),
        ("evaluate {digits} {test} --out o --snr loud", "expected numbers separated by commas"),
        ("evaluate {digits} {test} --out o --group-by speeker", "did you mean 'speaker'"),
        ("recognize {digits} a.wav --n-best 3", "--n-best needs --json"),
        ("inspect {digits} a.wav --out picture.gif", "must end in one of .png"),
        ("enroll {digits} a.wav --out m", "use union-torch adapt"),
        ("train --config digits --train {test} --out m --model.gausians 2", "did you mean --model.gaussians"),
        ("recognize {digits} short.wav --out ./short.wav", "would overwrite the input short.wav"),
        ("recognize {digits} a.wav --out {digits}", "would overwrite the input"),
        ("train --config digits --train {test} --out {test}", "is not a recogniser, and would be lost"),
        ("prepare timit . out", "unknown recipe 'timit'"),
        ("", "required: COMMAND"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_status(
    cli, digits_model, speech, tmp_path, monkeypatch, command, message
):
    monkeypatch.chdir(tmp_path)
    soundfile.write("short.wav", np.zeros(80), 8000)
    (tmp_path / "text.wav").write_text("no audio here")
    outcome = cli(*(word.format(digits=digits_model, test=speech / "test.csv") for word in command.split()))
    assert outcome.status != 0
    assert outcome.out == ""
    assert outcome.err.count("\n") == 1
    assert message in outcome.err


def test_help_and_inference_import_only_what_they_need(digits_model, speech):
    code = f"""
import sys
from union_torch.cli import main
from union_torch.cli.parser import make_parser
make_parser().format_help()
assert "torch" not in sys.modules
main(["recognize", {str(digits_model)!r}, {str(speech / "test" / "f1_0.wav")!r}])
print(sorted({{"pytorch_lightning", "matplotlib"}} & sys.modules.keys()))
"""
    assert run_python(code).splitlines()[-1] == "[]"


def test_ctm_kaldi_and_n_best_for_a_kaldi_folder(cli, digits_model, rows, tmp_path):
    soundfile.write(tmp_path / "call.wav", np.pad(rows[0].read(8000)[:, None], ((16_000, 0), (1, 0))), 8000)
    (tmp_path / "wav.scp").write_text("call sph2pipe -f wav -c 2 call.wav |\n")
    (tmp_path / "segments").write_text("turn1 call 1.5 -1\n")
    assert cli("recognize", digits_model, tmp_path, "--format", "kaldi", "--out", tmp_path / "hyp") == (0, "", "")
    assert (tmp_path / "hyp").read_text() == f"turn1 {rows[0].text}\n"
    result = json.loads(cli("recognize", digits_model, tmp_path, "--json", "--n-best", 3).out)
    assert len({result["text"], *(other["text"] for other in result["alternatives"])}) == 3
    assert 2.05 < result["words"][0]["start"] < 2.35
    assert [line.split() for line in cli("recognize", digits_model, tmp_path, "--format", "ctm").out.splitlines()] == [
        ["call", "2", f"{word['start']:.3f}", f"{word['end'] - word['start']:.3f}", word["word"]]
        for word in result["words"]
    ]


def test_enroll_claim_adapt_and_inspect(cli, digits_model, speakers_model, rows, tmp_path):
    voice = [row.audio for row in speak(tmp_path / "annie.csv", ("Annie",), 8)]
    model = tmp_path / "model"
    assert cli("enroll", speakers_model, *voice[1:], "--speaker", "007", "--out", model).out == f"{model}\t5 speakers\n"
    assert cli("identify", model, voice[0], "--reject").out == f"{voice[0]}\t007\n"
    assert cli("identify", model, voice[0], rows[0].audio, "--claim", "007").out.split()[1::2] == [
        "accepted",
        "rejected",
    ]
    assert "007" in cli("inspect", model, voice[0], "--out", tmp_path / "a.svg").out
    model.unlink()
    assert cli("adapt", digits_model, *voice, "--out", model).out == f"{model}\tadapted to 8 recordings\n"
    assert model.read_bytes() != digits_model.read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("how", "status", "message"), [("close", 141, b""), ("interrupt", 130, b"union-torch: interrupted\n")]
)
def test_a_closed_pipe_and_ctrl_c_end_cleanly(digits_model, speech, how, status, message):
    command = [
        sys.executable,
        "-m",
        "union_torch",
        "recognize",
        digits_model,
        *[speech / "train.csv"] * 40,
        "--scoring=product",
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        if how == "close":
            process.stdout.close()
        else:
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        assert (process.stderr.read(), process.wait()) == (message, status)


def test_ctrl_c_in_training_leaves_the_old_model(cli, speech, tmp_path, monkeypatch):
    monkeypatch.setattr(EMTraining, "training_step", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    (tmp_path / "model").write_text("old")
    handler = signal.getsignal(signal.SIGINT)
    outcome = cli(
        "train", "--config", "speakers", "--train", speech / "test.csv", "--out", tmp_path / "model", "--overwrite"
    )
    assert (outcome.status, outcome.err.splitlines()[-1]) == (130, "union-torch: interrupted")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_DATA")
def test_inputs_past_the_limits_are_refused_under_a_memory_cap(digits_model, speech, tmp_path):
    soundfile.write(tmp_path / "fast.wav", np.zeros(99), 2_000_000)
    with (tmp_path / "long.au").open("wb") as file:  # Days of 8-bit sound at 1 kHz, in a sparse file.
        file.write(b".snd" + np.array([24, 2**32 - 1, 2, 1000, 1], ">u4").tobytes())
        file.truncate(1 << 30)
    (tmp_path / "deep.yaml").write_text("model: " + "[" * 40_000)
    (tmp_path / "laughs.yaml").write_text(
        "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60))
    )
    (tmp_path / "huge.yaml").write_text("model: {states: 1000, gaussians: 4096}")
    commands = [["recognize", str(digits_model), name] for name in ("fast.wav", "long.au")]
    commands += [
        ["train", f"--config={name}.yaml", f"--train={speech}/test.csv", "--out=m"]
        for name in ("deep", "laughs", "huge")
    ]
    code = f"""
import os, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from union_torch.cli import main
os.chdir({str(tmp_path)!r})
sys.stderr = sys.stdout
assert [main(command) for command in {commands!r}] == [1] * 5
"""
    causes = ["between 1000 and 768000", "longer than the limit", "nest at most", "aliases", "the limit is 250,000,000"]
    lines = run_python(code, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1").splitlines()
    assert [line for cause, line in zip(causes, lines, strict=True) if cause not in line] == []


def test_files_of_one_name_get_distinct_ids(cli, digits_model, rows, tmp_path):
    names = ["ana/001.wav", "ben/001.wav", "ben/001.flac", "ben/a b.wav", "ben/a_b.wav", "ben/002.wav"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(rows[0].audio, tmp_path / name)
    expected = ["ana-001", "ben-001.wav", "ben-001.flac", "a_b", "a_b-2", "002"]
    for style in ("kaldi", "ctm"):
        lines = cli("recognize", digits_model, *(tmp_path / name for name in names), "--format", style).out.splitlines()
        assert list(dict.fromkeys(line.split()[0] for line in lines)) == expected
    (tmp_path / "list.csv").write_text("audio,start,end\nana/001.wav,0,0.5\nana/001.wav,0,0.9\n")
    assert [
        line.split()[0]
        for line in cli("recognize", digits_model, tmp_path / "list.csv", "--format=kaldi").out.splitlines()
    ] == ["001-0", "001-0-2"]


def test_audio_on_standard_input(cli, digits_model, speakers_model, rows, tmp_path, monkeypatch):
    command = [sys.executable, "-m", "union_torch", "recognize", digits_model, "/dev/stdin"]
    result = subprocess.run(command, input=rows[0].audio.read_bytes(), capture_output=True, check=True)
    assert result.stdout.decode() == f"/dev/stdin\t{rows[0].text}\n"
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(rows[0].audio.read_bytes())))
    assert cli("enroll", speakers_model, "-", "--speaker", "guest", "--out", tmp_path / "model").status == 0


def test_accents_under_an_ascii_locale(speech, rows, tmp_path):
    for row in rows[:4] + rows[5:9]:
        (folder := tmp_path / "vöices" / f"é{row.speaker}").mkdir(parents=True, exist_ok=True)
        shutil.copy(row.audio, folder / f"ü{row.audio.name}")
    commands = [
        "prepare folders vöices däta",
        "train --config speakers --train däta/train.csv --out mödel --model.gaussians 1",
        "identify mödel däta/test.csv",
        "identify mödel däta/test.csv --json --claim éf1 --out résult",
        "evaluate mödel däta/test.csv --out repört",
        f"inspect mödel vöices/éf1/ü{rows[5].audio.name} --out pïc.png",
    ]
    code = """
import sys
from union_torch.cli import run
sys.exit = print
for line in sys.argv[1:]:
    sys.argv = ["union-torch", *line.split()]
    run()
"""
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    result = subprocess.run(
        [sys.executable, "-c", code, *commands], env=os.environ | locale, cwd=tmp_path, capture_output=True
    )
    lines = result.stdout.decode().splitlines()
    assert lines.count("0") == len(commands), result.stderr.decode()
    assert any(line.endswith(f"vöices/éf1/ü{rows[8].audio.name}\téf1") for line in lines)
    assert "vöices/éf1" in json.loads((tmp_path / "résult").read_text().splitlines()[0])["audio"]
    assert "vöices/éf1" in (tmp_path / "repört" / "trials.csv").read_text()


def test_words_and_a_grammar_with_tags(cli, digits_model, rows, tmp_path):
    first, *rest = rows[0].text.split()
    assert cli(
        "recognize", digits_model, rows[0].audio, "--words", f"{first},{rows[0].text.upper()}.,1 2"
    ).out.endswith(f"\t{rows[0].text}\n")
    digits = " | ".join(f"{digit} {{={digit}}}" for digit in range(10))
    (tmp_path / "a.jsgf").write_text(
        f"#JSGF V1.0;\r\ngrammar a;\r\npublic <all> = {first} {{first}} ({digits})*;", "utf-16"
    )
    result = json.loads(cli("recognize", digits_model, rows[0].audio, "--grammar", tmp_path / "a.jsgf", "--json").out)
    assert result["tags"] == ["first", *(f"={DIGITS.index(word)}" for word in rest)]
    outcome = cli("recognize", digits_model, rows[0].audio, rows[1].audio, "--words", "one,sevn")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert "the phrase 'sevn': unknown word 'sevn'; did you mean 'seven'" in outcome.err


def test_a_back_end_can_be_chosen_for_a_command(cli, digits_model, rows, monkeypatch):
    usual = cli("recognize", digits_model, rows[0].audio)
    monkeypatch.setattr(gmm_marginal, "forward", None)
    assert cli("recognize", digits_model, rows[0].audio, "--backend", "reference", "--batch-seconds", "9") == usual
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    refused = cli("recognize", digits_model, rows[0].audio, "--backend", "triton", "--device", "cpu")
    assert (refused.status, "needs CUDA tensors" in refused.err) == (1, True)
