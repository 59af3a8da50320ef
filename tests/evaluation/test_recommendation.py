import csv

import pytest

import union_torch
from union_torch.cli import main
from union_torch.data import write_manifest
from union_torch.evaluation import evaluate, recommend, recommendation, summarize


def test_a_poor_default_is_replaced_by_a_winner_whose_figure_evaluate_repeats(recognizer, rows, tmp_path, capsys):
    recognizer.config = recognizer.config.replace({"scoring.default": "product", "scoring.compensation": "none"})
    recognizer.save(model := tmp_path / "model")
    write_manifest(manifest := tmp_path / "dev.csv", rows[:4])
    command = ["evaluate", model, manifest, "--noise=band:3", "--snr=-5", "--recommend", "--out", tmp_path]
    assert main([*map(str, command), "--compensation=none,pmc,missing", "--store", str(model)]) != 0
    assert "one log mel channel" in capsys.readouterr().err
    assert main([*map(str, command), "--compensation=none,pmc", "--store", str(model)]) == 0
    with (tmp_path / "recommendations.csv").open(encoding="utf-8-sig") as file:
        best, *others = csv.DictReader(file)
    (old,) = (row for row in others if row["current"] == "True")
    assert float(best["accuracy"]) > float(old["accuracy"])
    assert f"--scoring {best['scoring']} --compensation {best['compensation']}" in capsys.readouterr().out
    again = summarize(evaluate(union_torch.load(model), manifest, noises=["band:3"], snrs_db=[-5]), words=True)
    assert sum(row["accuracy"] for row in again) / 2 == float(best["accuracy"])


def test_only_what_suits_is_tried_and_the_finalists_hear_everything(rows, monkeypatch):
    monkeypatch.setattr(recommendation, "_SCREENED", 1)
    monkeypatch.setattr(recommendation, "_FINALISTS", 2)
    english, words = union_torch.load("english"), [row.text for row in rows[:2]]
    ranked, everything = (recommend(english, rows[:2], words=words, all_methods=flag) for flag in (False, True))
    assert {one.compensation for one in ranked} == {"none", "wiener"}
    assert {one.compensation for one in everything} == {"none", "subtraction", "wiener"}
    assert {one.stages for one in everything} - {one.stages for one in ranked} == {"nmf"}
    assert "oracle" not in {one.scoring for one in everything} > {one.scoring for one in ranked}
    assert (ranked[0].current, ranked[0].cost, ranked[0].trials, ranked[-1].trials) == (True, 1, 2, 1)
    with pytest.raises(ValueError, match="must be told what may be said"):
        recommend(union_torch.load("english"), rows[:2])
