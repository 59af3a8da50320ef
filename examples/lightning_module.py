"""Your own LightningModule, with Gaussians and a learned union as its classifier, on the fused operator."""

import torch
from pytorch_lightning import LightningModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from union_torch import nn

CLASSES, STREAMS = 5, [2] * 4


class Classifier(LightningModule):
    def __init__(self):
        super().__init__()
        self.gmm = nn.DiagonalGMM(CLASSES, gaussians=1, streams=STREAMS)
        self.union = nn.LearnedUnion(len(STREAMS))

    def forward(self, features):
        return self.union(self.gmm.evidence(features))

    def training_step(self, batch):
        features, labels = batch
        fit = -self.gmm(features).gather(1, labels[:, None]).mean()  # Keeps each class a density of its data.
        return fit + torch.nn.functional.cross_entropy(self(features), labels)

    def test_step(self, batch):
        features, labels = batch
        for name, scores in (("product", self.gmm(features)), ("union", self(features))):
            self.log(name, 100 * (scores.argmax(-1) == labels).float().mean())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


torch.manual_seed(0)
labels = torch.randint(CLASSES, (2000,))
clean = 3 * torch.randn(CLASSES, sum(STREAMS))[labels] + torch.randn(2000, sum(STREAMS))
corrupt = clean + torch.nn.functional.pad(30 * torch.randn(2000, 2), (0, 6))

model, trainer = Classifier(), Trainer(max_epochs=8, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(model, DataLoader(TensorDataset(clean[:1500], labels[:1500]), 100, shuffle=True))
(accuracy,) = trainer.test(model, DataLoader(TensorDataset(corrupt[1500:], labels[1500:]), 500))
