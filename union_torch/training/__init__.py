"""Training with Lightning. Inference never imports this package."""

from union_torch.training.pipeline import train

__all__ = ["train"]
