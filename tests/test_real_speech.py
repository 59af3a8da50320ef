"""The presets on real speech. The bounds sit a little below docs/results.md, to allow for other hardware."""

import pytest

from union_torch.data import read_manifest
from union_torch.evaluation import evaluate, summarize
from union_torch.training import train


@pytest.mark.parametrize(
    ("preset", "corpus", "bounds"),
    [
        ("digits", "fsdd", {"posterior": (94, 74)}),
        ("digits", "an4", {"posterior": (80, 45)}),
        ("speakers", "an4/speakers", {"posterior": (80, 30)}),
    ],
)
def test_clean_and_recorded_noise_at_10_db(real_data, prepared, preset, corpus, bounds):
    system = train(preset, prepared / corpus / "train.csv", prepared / corpus / "dev.csv")
    rows = read_manifest(prepared / corpus / "test.csv")
    trials = evaluate(system, rows, scoring=["product", *bounds], noises=[str(real_data / "noise/band")], snrs_db=[10])
    accuracy = {(row["scoring"], row["snr_db"]): row["accuracy"] for row in summarize(trials, words=False)}
    for scoring, (clean, noisy) in bounds.items():
        assert accuracy[scoring, None] >= clean
        assert accuracy[scoring, 10] >= max(noisy, accuracy["product", 10] + 12)
