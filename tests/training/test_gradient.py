import pytest
import torch
from pytorch_lightning import Trainer

from tests.helpers import QUICK, SMALL_DIGITS, TINY_NETWORK
from union_torch import Config, load, nn
from union_torch.evaluation import evaluate, summarize
from union_torch.training import GradientTraining, SpeechData, train

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def test_a_neural_recogniser_trains_saves_and_survives_a_corrupt_band(speech, rows, tmp_path):
    changes = SMALL_DIGITS | TINY_NETWORK | {"gradient.epochs": 4, "training.speed_change": 0.05}
    train(Config.load("digits-neural", changes), speech / "train.csv").save(tmp_path / "model")
    trials = evaluate(load(tmp_path / "model"), rows, scoring=["product", "adaptive"], noises=["band:3"], snrs_db=[0])
    _, clean, product, adaptive = (row["word_error_rate"] for row in summarize(trials, words=True))
    assert max(clean, adaptive) < min(10, product)


@pytest.mark.parametrize(
    ("model", "objective", "precision"),
    [("recognizer", "mmi", "32-true"), ("recognizer", "frame", "bf16-mixed"), ("identifier", "mmi", "32-true")],
)
def test_gaussians_improve_under_a_users_trainer(request, few, model, objective, precision):
    system = request.getfixturevalue(model)
    system.config = system.config.replace({"gradient.objective": objective, "gradient.scale": 0.003})
    data = SpeechData(system, few, few, for_gradients=True)
    module = GradientTraining(system, nn.LearnedUnion(len(system.front_end.streams), 0))
    trainer = Trainer(max_epochs=2, precision=precision, logger=False, enable_checkpointing=False, accelerator="cpu")
    (before,) = trainer.validate(module, data)
    trainer.fit(module, data)
    assert trainer.validate(module, data)[0]["dev_loss"] < before["dev_loss"]
    assert module.union.log_stream_weights.any()


@pytest.mark.parametrize("objective", ["sequence", "mmi"])
@pytest.mark.usefixtures("untuned")
def test_a_filter_bank_is_learnt_from_waveforms_and_saved(few, tmp_path, objective):
    changes = {"front_end.learn_filters": True, "gradient.objective": objective, "gradient.precision": "bf16-mixed"}
    train(Config.load("digits-neural", QUICK | TINY_NETWORK | changes | {"gradient.epochs": 1}), few).save(
        tmp_path / "model"
    )
    front_end = load(tmp_path / "model").front_end
    assert front_end.log_filter_gains.isfinite().all()
    assert torch.equal(front_end.log_filter_gains.any(0), torch.ones(30, dtype=torch.bool))
    assert not front_end.log_filter_gains[front_end.filters == 0].any()


@pytest.mark.usefixtures("untuned")
def test_training_stops_early_on_the_best_weights(few, monkeypatch):
    losses, weights = iter([3.0, 1.0, 2.0, 2.5, 0.0]), []

    def report(module):
        weights.append(module.system.acoustic_model.means.detach().clone())
        module.log("dev_loss", next(losses))

    monkeypatch.setattr(GradientTraining, "on_validation_epoch_end", report)
    system = train(Config.load("digits", QUICK | {"gradient.epochs": 9, "gradient.patience": 2}), few)
    assert [torch.equal(system.acoustic_model.means, epoch) for epoch in weights] == [False, True, False, False]
