"""Draw union.png, the picture in the tutorial."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from union_torch import nn

readings, candidates = torch.tensor([20.5, 21.5, 21.0, 35.0]), torch.linspace(15, 40, 501)
scores = torch.distributions.Normal(candidates[:, None], 1).log_prob(readings)
panels = {
    "What each thermometer says": scores.softmax(0),
    "The product trusts all four: 24.5 degrees, which none of them read": nn.Product()(scores).softmax(0),
    "The union of order 1 leaves out any one: 21 degrees": nn.ConditionalUnion(1)(scores).softmax(0),
}
figure = Figure(figsize=(8, 5), layout="constrained")
for axes, (title, belief) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
    for curve in belief.view(len(candidates), -1).T:
        axes.fill_between(candidates, curve, color="C3" if candidates[curve.argmax()] > 23 else "C0", alpha=0.45)
    axes.axvline(21, color="black", linestyle=":")
    axes.set(yticks=[], ylabel="belief", xlim=(15, 40), ylim=(0, None))
    axes.set_title(title, loc="left")
axes.set_xlabel("temperature of the room; the dotted line is the truth")
figure.savefig(Path(__file__).parent / "pictures" / "union.png", dpi=90)
