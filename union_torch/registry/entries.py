"""What is known of a method, and a registry of the methods of one kind."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple

from union_torch._names import look_up, unknown


class Standing(Enum):
    """How far we stand behind a method. Lists give them in this order."""

    RECOMMENDED = "recommended"
    SPECIAL = "for special cases"
    PAPER = "only reproduces a paper"


class Need(NamedTuple):
    """Something that a method may need: its name in the docs, and the reason for a refusal where it is lacking."""

    label: str
    reason: str


NEEDS = {
    "gaussians": Need("Gaussians", "it works on Gaussians, and the model is a network"),
    "phone-network": Need("A phone network", "it trains a network such as that of english, and the model has none"),
    "linear": Need("Linear features", "it needs features that are linear in the log mel spectrum"),
    "level": Need(
        "Level",
        "the features must say how loud the speech is beside the noise, which mean subtraction and "
        "frequency-filtered features hide",
    ),
    "log-mel": Need(
        "Log mel features",
        "each feature must be one log mel channel, or noise in one spreads over many; "
        "train with front_end.kind log-mel and no mean subtraction, or use imputation",
    ),
    "union": Need("A scorer that drops streams", "it tells a union which streams to drop, and {scorer} drops none"),
    "environments": Need(
        "Environments", "there are no environments to choose from; train with --noise and --environments"
    ),
    "words": Need("A recogniser", "it needs states with durations, which a speaker's model lacks"),
}


class NotRegisteredError(ValueError):
    """A name that no method of its ``kind`` has."""

    def __init__(self, message: str, kind: str = "", name: str = "") -> None:
        super().__init__(message)
        self.kind, self.name = kind, name


@dataclass(frozen=True)
class Entry:
    """One method.

    Attributes:
        target: Its class, or for one of ours its place in the package, which is imported on first use.
        settings: Keywords for the class.
        tuned_as: The methods whose penalties and thresholds serve it, the nearest first, where it has none itself.
        tried_as: The forms in which ``recommend`` tries it. ``None`` stands for its name alone.
        without_speech: The method to use in its place for sounds that are not speech, such as whistles, and for the
            partial results of a stream.
        hardened: Whether an acoustic model always learns in noise, so that its words stand up to more doubt.
    """

    kind: str
    name: str
    target: Callable[..., Any] | str
    help: str
    needs: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    standing: Standing = Standing.RECOMMENDED
    tuned_as: Sequence[str] = ()
    tried_as: Sequence[str] | None = None
    without_speech: str | None = None
    hardened: bool = False

    @property
    def factory(self) -> Callable[..., Any]:
        return resolve_name(f"union_torch.{self.target}") if isinstance(self.target, str) else self.target

    @property
    def needs_in_words(self) -> str:
        return ", ".join(NEEDS[need].label for need in self.needs)

    def suits(self, provided: Collection[str]) -> bool:
        return all(need in provided for need in self.needs)

    def build(self, *arguments: Any, **keywords: Any) -> Any:
        return self.factory(*arguments, **{**self.settings, **keywords})

    def check(self, provided: Collection[str], scorer: object = "") -> None:
        """Refuse the method, with the reason, unless all that it needs is provided."""
        for need in self.needs:
            if need not in provided:
                reason = NEEDS[need].reason.format(scorer=scorer)
                raise ValueError(f"the {self.kind} {self.name} does not suit here: {reason}")


class Registry:
    """The methods of one kind. ``changes`` counts what was added to any, so that nothing made before is kept."""

    changes: ClassVar[int] = 0

    def __init__(self, kind: str, module: str) -> None:
        self.kind, self._module, self._entries = kind, module, dict[str, Entry]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __getitem__(self, name: str) -> Entry:
        if name not in self._entries:
            raise NotRegisteredError(str(unknown(self.kind, name, self._entries)), self.kind, name)
        return self._entries[name]

    def entries(self, *, everything: bool = False) -> list[Entry]:
        """The recommended methods, which include the user's own. With ``everything``, the others follow."""
        standings = Standing if everything else [Standing.RECOMMENDED]
        return [entry for standing in standings for entry in self._entries.values() if entry.standing is standing]

    def name_of(self, factory: Callable[..., Any]) -> str:
        """The first name that a class was registered under."""
        for entry in self._entries.values():
            if entry.factory is factory:
                return entry.name
        raise NotRegisteredError(f"{factory.__name__} is not registered as a {self.kind}", self.kind, factory.__name__)

    def note(self, name: str, **facts: Any) -> None:
        """Set further fields of a method's entry."""
        self._entries[name] = replace(self[name], **facts)

    def add(
        self,
        standing: Standing,
        name: str,
        target: Callable[..., Any] | str,
        help: str,
        needs: Sequence[str] = (),
        /,
        **settings: Any,
    ) -> None:
        """Add a method. A ``target`` in text is a name in this kind's module, or ``MODULE:NAME`` in the package."""
        if not name or not all(letter.isalnum() or letter in "-_" for letter in name):
            raise ValueError(f"a name may hold letters, digits, '-' and '_', so {name!r} will not do")
        if name in self and _origin(self[name].target) != _origin(target):  # A notebook may run a cell twice.
            raise ValueError(f"there is already a {self.kind} named {name!r}; choose another name")
        for need in needs:
            look_up("need", need, NEEDS)
        if isinstance(target, str) and ":" not in target:
            target = f"{self._module}:{target}"
        self._entries[name] = Entry(self.kind, name, target, help, tuple(needs), settings, standing)
        Registry.changes += 1


def _origin(target: object) -> object:
    return target if isinstance(target, str) else (target.__module__, getattr(target, "__qualname__", target))
