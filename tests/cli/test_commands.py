import csv
import json
import shlex

import numpy as np
import pytest
import soundfile

import union_torch
from tests.helpers import run_python
from union_torch.data import read_manifest


def test_train_with_overrides_then_identify(cli, speech, tmp_path):
    model = tmp_path / "new" / "model.safetensors"
    overrides = "--model.gaussians", 2, "--front_end.subtract_mean", "true", "--training.variance_floor", "1e-2"
    trained = cli("train", "--config", "speakers", "--train", speech / "train.csv", "--out", model, *overrides)
    assert (trained.status, trained.out) == (0, f"{model}\t4 speakers\n")
    assert "EM iteration" in trained.err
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
        ("train --config digits --train {test} --out m --model.states many", "model.states must be a whole number"),
        (
            "train --config digits --train {test} --out m --front_end.kind fullband-mfcc",
            "front_end.bands does not apply",
        ),
        ("evaluate {digits} {test} --out o --noise nowhere.wav", "the noise nowhere.wav does not exist"),
        ("evaluate {digits} {test} --out o --snr loud", "expected numbers separated by commas"),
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


def test_the_demo_and_the_command_that_it_suggests(cli, tmp_path):
    outcome = cli("demo", "--out", tmp_path / "my demo")
    assert outcome.status == 0
    assert "synthetic" in outcome.out
    noisy_rows = [line.split()[-3:] for line in outcome.out.splitlines() if "ring tone at 10 dB" in line]
    assert len(noisy_rows) == 2
    for full_band, product, union in noisy_rows:
        assert float(union) > max(float(full_band), float(product))
    suggestion = shlex.split(outcome.out.splitlines()[-1])
    said = outcome.out.split('say "')[1].split('"')[0]
    assert [line.split("\t")[1] for line in cli(*suggestion[-4:]).out.splitlines()] == [said, said]
