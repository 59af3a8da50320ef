"""The training of an enhancer: one mixture of clean sound."""

from pathlib import Path

from union_torch.systems import Enhancer
from union_torch.training.kinds.recipe import Recipe
from union_torch.training.kinds.request import Request
from union_torch.training.stages import Stages


class EnhancerRecipe(Recipe[Enhancer]):
    model_class = Enhancer

    def __init__(self, request: Request, cache: Path) -> None:
        super().__init__(request, cache)
        if request.noises or request.rooms or request.has_dev or self.config.gradient.epochs:
            raise ValueError(
                "an enhancer learns from clean sound by EM alone; leave out noises, rooms, dev and gradient.epochs"
            )

    def run_stages(self, stages: Stages) -> None:
        stages.em("prior", self.system.gmm, self.corpus(self.clean_forms()))
