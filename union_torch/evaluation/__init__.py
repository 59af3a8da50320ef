"""Measuring networks under faults and systems in noise, and looking inside their decisions."""

from union_torch.evaluation.faults import FaultReport, under_faults
from union_torch.evaluation.inspection import inspect
from union_torch.evaluation.metrics import summarize
from union_torch.evaluation.recommendation import SetUp, recommend
from union_torch.evaluation.removal import Removal
from union_torch.evaluation.report import write_report
from union_torch.evaluation.sweep import Trial, evaluate
from union_torch.evaluation.views import Inspection

__all__ = [
    "FaultReport",
    "Inspection",
    "Removal",
    "SetUp",
    "Trial",
    "evaluate",
    "inspect",
    "recommend",
    "summarize",
    "under_faults",
    "write_report",
]
