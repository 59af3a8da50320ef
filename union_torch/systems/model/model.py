"""What is stored: weights, labels and config. A model holds no state of a call."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from union_torch import registry
from union_torch._files import PathLike
from union_torch.config import Config
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM, FrontEnd, PhoneNetwork
from union_torch.nn._sizes import SIZES_KEY
from union_torch.nn.extractor import stored_filters
from union_torch.systems.model.acoustic_models import AcousticModel, check_size, make_gmm
from union_torch.systems.model.file import write_model
from union_torch.systems.model.front_ends import make_front_end
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.model.tables import TRANSFORM, Learned


class Model(nn.Module):
    """A front end and an acoustic model, with the labels that its classes stand for.

    Attributes:
        config: The settings.
        labels: The words or the speakers.
        num_classes: How many scores the acoustic model gives for a frame.
        front_end: From waveforms to features.
        acoustic_model: From features to evidence.
        environments: The noise that each of the ``environment_models`` was trained in.
        learned: A speaker's transform, and the tables of compensations.
        truth_column: The column of a manifest that holds the right answer.
    """

    truth_column: ClassVar[str]

    def __init__(self, config: Config, labels: Sequence[str], classes: int, environments: Sequence[str]) -> None:
        super().__init__()
        self.config, self.labels, self.environments = config, list(labels), list(environments)
        self.num_classes = classes
        with torch.random.fork_rng(devices=[]):  # Loading a model must not move the caller's random stream.
            self.front_end = make_front_end(config.front_end)
            streams, max_order = self.front_end.streams, config.scoring.max_order
            if max_order is not None and max_order >= len(streams):
                raise ValueError(
                    f"scoring.max_order must be below the number of streams, {len(streams)}; got {max_order}"
                )
            if environments:
                check_size((1 + len(environments)) * classes * config.model.gaussians * 2 * sum(streams))
            entry = registry.acoustic_models[config.model.kind]
            self.acoustic_model: Any = entry.build(config, classes, streams)
            if not isinstance(self.acoustic_model, nn.Module) or not isinstance(self.acoustic_model, AcousticModel):
                raise ValueError(f"the acoustic model {config.model.kind} must be a Module with evidence and moments")
            if environments and not isinstance(self.acoustic_model, DiagonalGMM):
                raise ValueError(f"environments are models of Gaussians, and model.kind is {config.model.kind}")
            self.environment_models = nn.ModuleList(make_gmm(config, classes, streams) for _ in environments)
        self.learned = Learned()

    def info(self) -> ModelInfo:
        """What scorers and compensators may know of it."""
        return ModelInfo(self.config, self.front_end, self.state_durations(), self.learned, self.answer_graph)

    @property
    def sample_rate(self) -> int:
        """The rate to which audio is resampled, in Hz."""
        return self.front_end.sample_rate

    @property
    def shortest(self) -> int:
        return self.front_end.frame_length

    @property
    def device(self) -> torch.device:
        return self.front_end.filters.device

    @property
    def provides(self) -> set[str]:
        """Which of the things that a method may need this model has."""
        front_end = self.front_end
        linear = isinstance(front_end, FrontEnd)
        absolute = linear and not front_end.subtract_mean
        answers = {
            "gaussians": isinstance(self.acoustic_model, DiagonalGMM),
            "phone-network": isinstance(self.acoustic_model, PhoneNetwork),
            "linear": linear,
            "level": absolute and front_end.keeps_level,
            "log-mel": absolute and front_end.is_log_mel and not self.learned.of(TRANSFORM),
            "environments": self.environments,
            "words": self.config.task == "words",
        }
        return {need for need, answer in answers.items() if answer}

    @property
    def gmm(self) -> DiagonalGMM:
        if not isinstance(self.acoustic_model, DiagonalGMM):
            raise ValueError("that needs a model of Gaussians, and this one is a network")
        return self.acoustic_model

    def state_dict(self, *arguments: Any, prefix: str = "", **options: Any) -> dict[str, Any]:  # type: ignore[override]
        """The tensors of its file. The sizes of the streams are left to its config."""
        state = super().state_dict(*arguments, prefix=prefix, **options)
        for name in [name for name in state if name.startswith(prefix) and name.endswith(f".{SIZES_KEY}")]:
            del state[name]
        return state

    def save(self, path: PathLike) -> None:
        """Write the model file, which ``union_torch.load`` reads."""
        write_model(path, self._tensors(), self._metadata())

    @classmethod
    def restore(cls, config: Config, metadata: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """Make the model that ``save`` stored as these."""
        with stored_filters(tensors.get("front_end.filters")):
            model = cls(config, **metadata)
        model.load_state_dict(tensors)
        return model

    def _tensors(self) -> dict[str, Tensor]:
        return dict(self.state_dict())

    def _metadata(self) -> dict[str, Any]:
        return {"config": self.config.to_dict(), "labels": self.labels, "environments": self.environments}

    @property
    def units_fingerprint(self) -> str:
        """Whatever decides its graphs besides its config and labels."""
        return ""

    @staticmethod
    def labels_in(truth: str) -> list[str]:
        """The labels that an utterance's text or speaker consists of."""
        return [truth]

    def truth_graph(self, truth: str) -> Graph:
        """The unweighted graph of all the ways in which the classes can give an utterance's words or speaker."""
        raise NotImplementedError

    def min_frames(self, truth: str) -> int:
        """The length of the shortest path through ``truth_graph``."""
        return 1

    def answer_graph(self) -> Graph:
        """The graph of every answer that the model can give, on its device."""
        raise NotImplementedError

    def class_units(self) -> Tensor:
        """The speaker, word or phone that each class is part of."""
        return torch.arange(self.num_classes, device=self.device)

    def weigh(self, graph: Graph) -> Graph:
        """Give a graph of this model's classes the weights of its transitions."""
        return graph

    def state_durations(self) -> Tensor | None:
        """How often each class lasted 1, 2, ... frames in training, if its classes are states."""
        return None
