"""Making the front end that a config names."""

import inspect
from dataclasses import asdict
from typing import Any

from union_torch import registry
from union_torch.config import FrontEndConfig
from union_torch.nn import FeatureExtractor


def make_front_end(config: FrontEndConfig) -> FeatureExtractor:
    """Give a front end the settings that it takes. One that it does not take must be left at its default."""
    settings, defaults = asdict(config), asdict(FrontEndConfig())
    entry = registry.front_ends[settings.pop("kind")]
    accepted = _keywords(entry.factory)
    for name in settings.keys() - accepted:
        if settings[name] != defaults[name]:
            advice = "set it to null" if defaults[name] is None else "leave it out"
            raise ValueError(f"front_end.{name} does not apply to {config.kind}; {advice}")
    front_end = entry.build(
        **{name: settings[name] for name in settings.keys() & accepted if settings[name] is not None}
    )
    if not isinstance(front_end, FeatureExtractor):
        raise ValueError(f"the front end {config.kind} must be a subclass of union_torch.nn.FeatureExtractor")
    return front_end


def _keywords(factory: Any) -> set[str]:
    """What a class takes by keyword, following ``**settings`` up through its bases."""
    names = set[str]()
    makers = [base.__init__ for base in getattr(factory, "__mro__", ()) if "__init__" in vars(base)]
    for function in makers or [factory]:
        parameters = inspect.signature(function).parameters.values()
        names |= {parameter.name for parameter in parameters}
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
            break
    return names
