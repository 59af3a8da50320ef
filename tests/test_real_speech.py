"""The presets on real speech. To be quick, the models are smaller, so the bounds sit below the published figures."""

import pytest

from union_torch import Config
from union_torch.data import read_manifest
from union_torch.evaluation import evaluate, summarize
from union_torch.training import train


@pytest.mark.xdist_group("real")
@pytest.mark.parametrize(
    ("preset", "changes", "corpus", "bounds"),
    [
        ("digits", {"model.gaussians": 4, "training.speed_change": 0}, "fsdd", {"posterior": (90, 65), None: (92, 80)}),
        ("digits", {"model.gaussians": 4}, "an4", {"posterior": (75, 45), None: (75, 58)}),
        ("speakers", {"model.gaussians": 8}, "an4/speakers", {"posterior": (78, 48), None: (82, 68)}),
    ],
    ids=["fsdd", "an4 digits", "an4 speakers"],
)
def test_clean_and_recorded_noise_at_10_db(real_data, prepared, preset, changes, corpus, bounds):
    dev, test = (read_manifest(prepared / corpus / f"{split}.csv") for split in ("dev", "test"))
    system = train(Config.load(preset, changes), prepared / corpus / "train.csv", dev[:: len(dev) // 6])

    def accuracies(scoring):
        trials = evaluate(
            system, test[:: 1 + len(test) // 100], scoring=scoring, noises=[str(real_data / "noise/band")], snrs_db=[10]
        )
        return [row["accuracy"] for row in summarize(trials, words=False)]

    _, product = accuracies("product")
    for scoring, bound in bounds.items():
        clean, noisy = accuracies(scoring)
        assert clean >= bound[0]
        assert noisy >= max(bound[1], product + 15)
