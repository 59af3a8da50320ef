"""Measuring systems in noise."""

from union_torch.evaluation.metrics import summarize
from union_torch.evaluation.sweep import Trial, evaluate

__all__ = ["Trial", "evaluate", "summarize"]
