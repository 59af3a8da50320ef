"""What scorers and compensators are told of a model when they are made."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from union_torch.config import Config
from union_torch.graph import Graph
from union_torch.nn import FeatureExtractor, FrontEnd
from union_torch.systems.model.tables import Learned


@dataclass(frozen=True)
class ModelInfo:
    """What a scorer or a compensator may know of the model.

    Attributes:
        config: Its settings.
        front_end: Its front end.
        durations: For a recogniser, how often each state lasted 1, 2, ... frames in training.
        learned: What it has learnt beside its acoustic model.
        answer_graph: Makes the graph of every answer that it can give.
    """

    config: Config
    front_end: FeatureExtractor
    durations: Tensor | None = None
    learned: Learned = field(default_factory=Learned)
    answer_graph: Callable[[], Graph] | None = None

    @property
    def streams(self) -> int:
        """How many streams the features have."""
        return len(self.front_end.streams)

    @property
    def max_order(self) -> int:
        """``scoring.max_order``, or half the streams if that is null."""
        return self.streams // 2 if self.config.scoring.max_order is None else self.config.scoring.max_order

    @property
    def words(self) -> bool:
        """Whether the classes are states of words, and not speakers."""
        return self.config.task == "words"

    @property
    def isolated(self) -> bool:
        """Whether a recording holds exactly one word."""
        return self.words and self.config.model.grammar == "isolated"

    @property
    def silence_states(self) -> int:
        """How many of the classes, at the end, stand for silence."""
        return self.config.model.silence_states if self.words else 0

    @property
    def linear_front_end(self) -> FrontEnd:
        """The front end, for a method that is registered as needing ``"linear"`` features."""
        if not isinstance(self.front_end, FrontEnd):
            raise ValueError("that needs features that are linear in the log mel spectrum")
        return self.front_end
