"""A union layer in a plain PyTorch loop: one small network for each band, trained with CTC on clean melodies."""

import torch

import union_torch.functional as F
from union_torch import nn

torch.manual_seed(0)
TIME, NOTES = torch.arange(1024) / 8000, torch.tensor([200.0, 250.0, 320.0])


def melodies(count):
    """Four notes each, with all their harmonics, and a rest after every note. Label 0 is CTC's blank."""
    labels = torch.randint(3, (count, 4))
    harmonics = NOTES[labels, None, None] * torch.arange(1, 13)[:, None]
    notes = torch.sin(2 * torch.pi * (harmonics * TIME + torch.rand(harmonics.shape))).sum(2)
    waveforms = torch.nn.functional.pad(notes, (256, 256)).flatten(1)
    return waveforms + 0.1 * torch.randn_like(waveforms), labels + 1


front_end = nn.SubbandMFCC(channels=40, bands=5, coefficients=8, deltas=0)
encoders = [
    torch.nn.Sequential(torch.nn.Linear(size, 32), torch.nn.Tanh(), torch.nn.Linear(32, 4))
    for size in front_end.streams
]
head, dropout, union = nn.MultiStreamHead(encoders, front_end.streams), nn.StreamDropout(0.4), nn.AdaptiveUnion()
optimizer, ctc = torch.optim.Adam(head.parameters(), 0.02), torch.nn.CTCLoss()

for _ in range(150):
    waveforms, labels = melodies(16)
    features, lengths = front_end(waveforms)
    scores = union(dropout(head(features)), lengths=lengths)  # (batch, frames, classes)
    loss = ctc(F.ctc_log_probs(scores), labels, lengths, torch.full((16,), 4))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

waveforms, labels = melodies(100)
whistle = 20 * torch.sin(2 * torch.pi * 1100 * torch.arange(waveforms.shape[1]) / 8000)
accuracy = {}
for name, heard in (("clean", waveforms), ("with a whistle", waveforms + whistle)):
    paths = union(head(front_end(heard)[0])).argmax(-1)
    decoded = [[label for label in path.unique_consecutive().tolist() if label] for path in paths]
    accuracy[name] = sum(found == truth for found, truth in zip(decoded, labels.tolist(), strict=True))
    print(f"Melodies right, {name}: {accuracy[name]}%")
