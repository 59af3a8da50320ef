"""What a caller asked of a training, and the refusal of what no kind of model can do."""

from collections.abc import Sequence
from dataclasses import dataclass

from union_torch.config import Config
from union_torch.data import Noise, Room
from union_torch.registry import roles
from union_torch.training.compensation_tables import check_table, trained_kind


@dataclass(frozen=True)
class Request:
    """The arguments of ``union_torch.training.train`` that a recipe reads, with the noises and rooms opened."""

    config: Config
    noises: Sequence[Noise]
    snrs_db: Sequence[float]
    rooms: Sequence[Room]
    environments: bool
    has_dev: bool
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        config = self.config
        if (config.model.kind != roles.GAUSSIANS or config.front_end.learn_filters) and not config.gradient.epochs:
            raise ValueError("a network or a filter bank is learnt by gradients; set gradient.epochs")
        if self.environments and not self.noises:
            raise ValueError("environments are made from noises; name one or more")
        if trained_kind(config.scoring.compensation):
            check_table(config.scoring.compensation, self.noises)
        self._check_adaptive()

    def _check_adaptive(self) -> None:
        config = self.config
        speakers, noisy = config.adaptive.speaker_rounds, config.adaptive.noise_rounds
        if (speakers or noisy) and (config.task != "words" or config.model.kind != roles.GAUSSIANS):
            raise ValueError("adaptive training is for recognisers of Gaussians; set its rounds to 0")
        if sum(map(bool, (speakers, noisy, self.environments or config.gradient.epochs))) > 1:
            raise ValueError(
                "each kind of adaptive training would undo the other, and neither goes with environments or gradient "
                "training; set gradient.epochs to 0, and keep one kind"
            )
        if noisy and not self.noises:
            raise ValueError("noise adaptive training learns from noisy copies of the speech; name one or more noises")

    @property
    def environment_noises(self) -> list[Noise]:
        """The sources that each get a model of their own."""
        return [source for noise in self.noises for source in noise.each()] if self.environments else []

    @property
    def model_config(self) -> Config:
        """The config of the model. Some ways of training need a compensation of their own."""
        if self.environments:
            return self.config.unchecked({"scoring.compensation": roles.FOR_ENVIRONMENTS})
        if self.config.adaptive.noise_rounds:
            return self.config.unchecked({"scoring.compensation": roles.FOR_NOISE_ADAPTIVE})
        return self.config
