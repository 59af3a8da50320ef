"""Training with Lightning. Inference never imports this package."""

from union_torch.migrations.modules import keep_old_modules
from union_torch.training.adaptation.enrollment import enroll
from union_torch.training.adaptation.workflow import adapt
from union_torch.training.compensation_tables import learn
from union_torch.training.corpus import Batch
from union_torch.training.data import SpeechData
from union_torch.training.em import EMTraining
from union_torch.training.gradient import GradientTraining
from union_torch.training.workflow import train

__all__ = ["Batch", "EMTraining", "GradientTraining", "SpeechData", "adapt", "enroll", "learn", "train"]

keep_old_modules(__name__)
