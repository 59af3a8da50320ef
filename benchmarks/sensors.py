"""Two of four sensors stuck or noisy, on the handwritten digits that come with scikit-learn. It needs no other data."""

import torch
from common import RESULTS, report
from sklearn.datasets import load_digits

from union_torch import nn

SIZES, SEEDS = [16] * 4, 5
# From (image, row, column) to four sensors of 16 pixels.
LAYOUTS = {
    "interleaved": lambda images: images.view(-1, 4, 2, 4, 2).permute(0, 2, 4, 1, 3).flatten(1),
    "quadrants": lambda images: images.view(-1, 2, 4, 2, 4).permute(0, 1, 3, 2, 4).flatten(1),
}
FAULTS = {
    "clean": lambda values: values,
    "stuck at 0": torch.zeros_like,
    "stuck at full scale": torch.ones_like,
    "noisy": lambda values: values + torch.randn_like(values),
    "stuck on an old reading": lambda values: values.roll(1, 0),
}


def trial(values: torch.Tensor, labels: torch.Tensor) -> dict[tuple[str, str], float]:
    """Train on half of the images, and test on the last quarter. The third is for development."""
    order = torch.randperm(len(values))
    known, test = order[: len(order) // 2], order[3 * len(order) // 4 :]
    encoders = [torch.nn.Sequential(torch.nn.Linear(16, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10)) for _ in SIZES]
    head = nn.MultiStreamHead(encoders, SIZES)
    optimizer = torch.optim.AdamW(head.parameters(), 0.01, weight_decay=0.1)
    for _ in range(200):
        optimizer.zero_grad()
        torch.nn.functional.nll_loss(head(values[known]), labels[known, None].expand(-1, 4)).backward()
        optimizer.step()
    monitor, failed, found = nn.InputMonitor(SIZES).fit(values[known]), torch.rand(len(test), 4).argsort(1) < 2, {}
    for fault, spoil in FAULTS.items():
        inputs = torch.where(failed.repeat_interleave(16, 1), spoil(values[test]), values[test])
        scores = head(inputs)
        rules = {
            "mean of probabilities": scores.exp().mean(-1),
            "median": scores.quantile(0.5, -1),
            "MarginalUnion": nn.MarginalUnion()(scores),
            "MarginalUnion and InputMonitor": nn.MarginalUnion()(scores, background=monitor(inputs, scores)),
            "product, told which failed": nn.Product()(scores, ~failed | (fault == "clean")),
        }
        found |= {
            (rule, fault): (fused.argmax(1) == labels[test]).float().mean().item() for rule, fused in rules.items()
        }
    return found


if __name__ == "__main__":
    torch.manual_seed(1)
    images, digits = map(torch.tensor, load_digits(return_X_y=True))
    rows = []
    for layout, cut in LAYOUTS.items():
        trials = [trial(cut(images.float() / 16), digits) for _ in range(SEEDS)]
        for rule in dict.fromkeys(rule for rule, _ in trials[0]):
            means = {fault: round(100 * sum(found[rule, fault] for found in trials) / SEEDS, 1) for fault in FAULTS}
            rows.append({"layout": layout, "rule": rule} | means)
    report(RESULTS / "sensors.csv", rows)
