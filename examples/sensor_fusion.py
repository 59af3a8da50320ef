"""The recommended way to train, on five sensors of a machine's state. One fails, and nobody says which."""

import torch

from union_torch import nn

torch.manual_seed(0)
STATES, SIZES = 6, [3, 4, 2, 3, 4]  # Each sensor gives a few numbers.
signatures = 2 * torch.randn(STATES, sum(SIZES))


def readings(count):
    states = torch.randint(STATES, (count,))
    return signatures[states] + torch.randn(count, sum(SIZES)), states


head = nn.MultiStreamHead([torch.nn.Linear(size, STATES) for size in SIZES], SIZES)
optimizer, faults, loss = torch.optim.Adam(head.parameters(), 0.05), nn.RandomFaults(), nn.UnionLoss()
for _ in range(200):  # From healthy data only.
    values, states = readings(128)
    optimizer.zero_grad()
    loss(head(faults(values)), states).backward()
    optimizer.step()
repair = nn.StreamRepair(SIZES).fit(readings(2000)[0])  # For faults that are wilder than those of training.

values, states = readings(2000)
values[:, 3:7] = 30 * torch.randn(2000, 4)  # The second sensor goes wild.
scores = head(values)  # (batch, states, sensors)
working = torch.tensor([True, False, True, True, True])
fused = {
    "product": nn.Product()(scores),
    "union": loss.union(scores),
    "repair": loss.union(head(repair(values))),
    "product, told which failed": nn.Product()(scores, working),
}
accuracy = {name: 100 * (result.argmax(-1) == states).float().mean().item() for name, result in fused.items()}
for name, percent in accuracy.items():
    print(f"{name}: {percent:.1f}%")
