"""Finding the set-up that suits a user's own model, recordings and noises."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from union_torch import registry
from union_torch._progress import track
from union_torch.data import DataError, Room, Utterance
from union_torch.evaluation.metrics import accuracy
from union_torch.evaluation.sweep import evaluate
from union_torch.registry import roles
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.inputs import with_own_rate
from union_torch.systems.sound.recordings import Manifest, read_rows
from union_torch.systems.sound.stages import stage_is, stage_names

S = TypeVar("S", bound=System)
_SCREENED, _FINALISTS = 40, 10


class _Method(NamedTuple):
    scoring: str
    compensation: str
    stages: str


@dataclass(frozen=True)
class SetUp:
    """A choice of methods, and how it did over all the conditions together.

    Attributes:
        scoring: The scorer.
        compensation: The compensation.
        stages: The signal stages, joined by commas.
        current: Whether it is the model's own default.
        trials: Fewer for a set-up that was dropped after a sample of the recordings.
        accuracy: The percentage of strings or speakers that were right.
        accuracy_low: The lower end of its 95% interval.
        accuracy_high: The upper end.
        cost: Its time, as a multiple of that of the model's own default.
    """

    scoring: str
    compensation: str
    stages: str
    current: bool
    trials: int
    accuracy: float
    accuracy_low: float
    accuracy_high: float
    cost: float

    def as_default(self, system: S) -> S:
        """A copy of a system that uses this set-up when no other is named."""
        chosen = {
            "scoring.default": self.scoring,
            "scoring.compensation": self.compensation,
            "signal.stages": self.stages,
        }
        system = copy.deepcopy(system)
        system.config = system.config.unchecked(chosen)
        return system


def recommend(
    system: System,
    manifest: Manifest,
    *,
    scoring: Sequence[str] | None = None,
    compensation: Sequence[str] | None = None,
    stages: Sequence[str] | str | None = None,
    all_methods: bool = False,
    progress: bool = False,
    **conditions: Any,
) -> list[SetUp]:
    """Try the set-ups that suit a model, and rank them. In a tie the model's default wins, and then the cheaper.

    On a sample of the recordings it tries the recommended compensations, then the scorers with the best so far, and
    then the signal stages. The best few and the default are run on all the recordings, and come first.

    Args:
        system: A recogniser or a speaker identifier.
        manifest: Dev recordings with their text or speaker, which the model was not trained on.
        scoring: Only these scorers are tried.
        compensation: Only these compensations are tried.
        stages: If given, these signal stages are used and no others are tried.
        all_methods: Whether to try the methods that are not recommended too. Some cost a hundred times as much.
        progress: Whether to show progress bars on standard error.
        conditions: The other keywords of ``evaluate``, such as ``noises``, ``snrs_db`` and ``rooms``.
    """
    if not isinstance(system, System) or not system.truth_column:
        raise ValueError("recommend takes a recogniser or an identifier")
    problems, config = list[str](), system.config
    normalize = config.text.normalize if conditions.get("normalize_text") is None else conditions["normalize_text"]
    rows = read_rows(manifest, system.truth_column, problems, not normalize)
    if problems:
        raise DataError(*problems)
    current = _Method(config.scoring.default, config.scoring.compensation, _joined(config.signal.stages))
    sample = [rows[index] for index in sorted(np.random.default_rng(0).permutation(len(rows))[:_SCREENED])]
    screen = _Contest(system, sample, current, conditions, progress)
    start = _Method(
        _first(scoring, current.scoring), _first(compensation, current.compensation), _joined(stages or current.stages)
    )
    for named in product(scoring or [start.scoring], compensation or [start.compensation]):
        system.pipeline(scoring=named[0], compensation=named[1], stages=start.stages)  # A mistake is not passed over.
    compensations = compensation or _to_try(registry.compensators, all_methods)
    screen.run("compensations", (start._replace(compensation=name) for name in compensations))
    best = screen.best(start)
    pairs = product(
        scoring or _to_try(registry.scorers, all_methods),
        compensation or dict.fromkeys([best.compensation, roles.NONE]),
    )
    screen.run("scorers", (_Method(*pair, start.stages) for pair in pairs))
    if stages is None:
        best, added = screen.best(start), _to_try(registry.signal_stages, all_methods)
        if not _several_microphones(system, sample, conditions):
            added = [spec for spec in added if not any(stage_is(name, "joins") for name in stage_names(spec))]
        screen.run("signal stages", (best._replace(stages=_joined(f"{name},{start.stages}")) for name in added))
    screened = screen.ranked()
    if len(sample) == len(rows):
        return list(screened.values())
    final = _Contest(system, rows, current, conditions, progress)
    final.run("the best", list(screened)[:_FINALISTS])
    best_few = final.ranked()
    return [*best_few.values(), *(one for method, one in screened.items() if method not in best_few)]


class _Contest:
    def __init__(
        self, system: System, rows: Sequence[Utterance], current: _Method, conditions: dict[str, Any], progress: bool
    ) -> None:
        self._system, self._rows, self._conditions, self._progress = system, rows, conditions, progress
        self._current, self._found = current, dict[_Method, tuple[dict[str, Any], float]]()
        self._try(current, rows[:1])
        self._found[current] = self._try(current, rows)

    def run(self, what: str, methods: Iterable[_Method]) -> None:
        for method in track([one for one in methods if one not in self._found], f"Trying {what}", self._progress):
            try:
                self._try(method, self._rows[:1])  # This also compiles its kernels, which is not to count as its cost.
            except DataError:
                raise
            except ValueError:  # It does not suit the model.
                continue
            self._found[method] = self._try(method, self._rows)

    def _try(self, method: _Method, rows: Sequence[Utterance]) -> tuple[dict[str, Any], float]:
        trials = evaluate(self._system, rows, **method._asdict(), **self._conditions)
        return accuracy(trials), sum(trial.seconds for trial in trials)

    def ranked(self) -> dict[_Method, SetUp]:
        unit = self._found[self._current][1]
        found = {
            method: SetUp(*method, method == self._current, **figures, cost=round(seconds / unit, 2))
            for method, (figures, seconds) in self._found.items()
        }
        return dict(sorted(found.items(), key=lambda item: (-item[1].accuracy, not item[1].current, item[1].cost)))

    def best(self, start: _Method) -> _Method:
        """The model's default is only a yardstick if the caller has ruled it out."""
        return next((method for method in self.ranked() if method != self._current or method == start), start)


def _to_try(methods: registry.Registry, everything: bool) -> list[str]:
    entries = methods.entries(everything=everything)
    return [spec for entry in entries for spec in ([entry.name] if entry.tried_as is None else entry.tried_as)]


def _first(names: Sequence[str] | None, usual: str) -> str:
    return names[0] if names else usual


def _joined(stages: Sequence[str] | str) -> str:
    return ",".join(dict.fromkeys(stage_names(stages))) or roles.NONE


def _several_microphones(system: System, rows: Sequence[Utterance], conditions: dict[str, Any]) -> bool:
    rng = np.random.default_rng(0)
    rooms = (Room.parse(spec, system.sample_rate).draw(1, 0, rng) for spec in conditions.get("rooms", ()))
    return any(len(room) > 1 for room in rooms) or any(len(with_own_rate(row, None)[0]) > 1 for row in rows)
