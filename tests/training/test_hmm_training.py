import subprocess
import sys

import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from tests.nn.test_hmm import STREAMS, draw, known_hmm
from union_torch import Graph, nn
from union_torch.config import TrainingConfig
from union_torch.training import Batch, EMTraining

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture
def features():
    return draw(known_hmm(apart=0.6), 7, 200)[0]


def trained(data, epochs, checkpoint=None, callbacks=(), **options):
    module = EMTraining(nn.HMM(4, STREAMS, 2), **options)
    trainer = Trainer(max_epochs=epochs, enable_checkpointing=bool(callbacks), callbacks=list(callbacks), **QUIET)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return module.hmm


def assert_same(state, other):
    torch.testing.assert_close(state, other.state_dict(), atol=2e-3, rtol=1e-3)


def test_a_trainer_gives_what_fit_does_and_stops_with_it(features):
    hmm, expected = (
        trained(DataLoader(TensorDataset(features), 3, shuffle=True), 100),
        nn.HMM(4, STREAMS, 2).fit(features),
    )
    assert hmm.history == pytest.approx(expected.history, abs=1e-4)
    assert len(hmm.history) < 100
    assert_same(hmm.state_dict(), expected)


@pytest.mark.parametrize(("steps", "epochs"), [(6, 5), (7, 6)], ids=["after an epoch", "within one"])
def test_a_run_resumes_to_the_same_model(features, tmp_path, steps, epochs):
    data = DataLoader(features, 3)
    when = {"every_n_train_steps": 1} if steps % 3 else {}
    whole = trained(data, 5, callbacks=[ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)], tolerance=0)
    resumed = trained(data, epochs, tmp_path / f"step={steps}.ckpt", tolerance=0)
    assert resumed.history == whole.history
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_two_processes_give_the_model_of_one_though_their_shares_are_uneven(features, tmp_path):
    torch.save(features, tmp_path / "features.pt")
    (tmp_path / "job.py").write_text(f"""
import torch
from pytorch_lightning import Trainer
from union_torch import nn
from union_torch.training import EMTraining

hmm = nn.HMM(4, {STREAMS}, 2)
trainer = Trainer(max_epochs=4, devices=2, strategy="ddp", enable_checkpointing=False, **{QUIET})
trainer.fit(EMTraining(hmm), torch.utils.data.DataLoader(torch.load("features.pt"), 3, shuffle=True))
torch.save(hmm.state_dict(), f"{{trainer.global_rank}}.pt")
trainer.strategy.barrier()
torch.distributed.destroy_process_group()
""")
    subprocess.run([sys.executable, "job.py"], cwd=tmp_path, check=True, timeout=200)
    for rank in range(2):
        assert_same(torch.load(tmp_path / f"{rank}.pt"), nn.HMM(4, STREAMS, 2).fit(features, iterations=4))


@pytest.mark.parametrize("columns", [None, torch.arange(3)])
def test_the_speech_models_training_sends_a_plain_matrix_to_the_hmm(columns):
    graph = Graph(**Graph.from_dense(torch.zeros(3), torch.zeros(3, 3)).tensors(), columns=columns)
    batch = Batch(torch.randn(1, 30, 2), torch.tensor([30]), Graph.stack([graph]))
    module = EMTraining(nn.DiagonalGMM(3, 1, [2]), TrainingConfig(), torch.zeros(2), torch.ones(2))
    with pytest.raises(ValueError, match=r"give EMTraining an nn\.HMM"):
        Trainer(max_epochs=1, enable_checkpointing=False, **QUIET).fit(
            module, DataLoader([batch], None, collate_fn=lambda x: x)
        )
