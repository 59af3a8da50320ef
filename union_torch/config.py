"""The settings of a system and of its training. ``docs/reference/configs.md`` describes each one."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

from union_torch import registry
from union_torch._files import PathLike, read_text
from union_torch._names import look_up, unknown
from union_torch.registry import roles

_MAX_BYTES, _MAX_DEPTH = 100_000, 16


def _setting(default: Any, description: str, low: float | None = None, high: float | None = None) -> Any:
    """A field whose metadata pydantic reads. GPU images often lack that, so it is imported only to check."""
    return field(default=default, metadata={"description": description, "ge": low, "le": high})


@dataclass(frozen=True)
class FrontEndConfig:
    kind: str = _setting(roles.USUAL_FRONT_END, "the kind of features")
    sample_rate: int = _setting(8000, "Hz; audio is resampled to this", 1000, 384_000)
    frame_length: int = _setting(256, "samples in a frame", 16, 65_536)
    hop_length: int = _setting(128, "samples from one frame to the next", 8, 65_536)
    channels: int | None = _setting(None, "mel filters", 2, 1024)
    bands: int | None = _setting(None, "subbands", 1, 1024)
    coefficients: int | None = _setting(None, "cepstral coefficients in each band", 1, 1024)
    low_hz: float = _setting(0.0, "lower edge of the filter bank", 0)
    high_hz: float | None = _setting(None, "upper edge of the filter bank", 0)
    deltas: int = _setting(1, "0 for none, 1 for deltas, 2 for delta-deltas too", 0, 2)
    delta_window: int = _setting(2, "frames each way for the deltas", 1, 100)
    separate_deltas: bool = _setting(True, "whether deltas are streams of their own")
    normalize_level: bool = _setting(True, "whether to take out each recording's gain")
    floor_db: float = _setting(60.0, "depth of the spectral floor below the speech peaks", 0, 300)
    subtract_mean: bool = _setting(False, "whether to subtract each recording's mean")
    learn_filters: bool = _setting(False, "whether gradient training also shapes the mel filters")
    normalize_variance: bool = _setting(False, "whether to take out each recording's mean and deviation")

    def fingerprint(self) -> dict[str, Any]:
        """What names cached features and checkpoints. A setting that format 1 lacked counts only if changed."""
        return {name: value for name, value in asdict(self).items() if value or name != "normalize_variance"}


@dataclass(frozen=True)
class ModelConfig:
    kind: str = _setting(roles.GAUSSIANS, "the acoustic model")
    gaussians: int = _setting(8, "the most Gaussians for a state or speaker", 1, 4096)
    mixtures: Literal["shared", "per-stream"] = _setting("shared", "whether each stream has a mixture of its own")
    states: int = _setting(10, "states in a word, or in a phone", 2, 1000)
    silence_states: int = _setting(1, "states in the optional silence; 0 for none", 0, 1000)
    grammar: Literal["loop", "isolated"] = _setting("loop", "any string of words, or exactly one")
    enrollment: Literal["separate", "map"] = _setting("separate", "train each speaker alone, or adapt the background")
    relevance: float = _setting(8.0, "the frames that the old means count for in MAP adaptation", 1e-3)
    hidden: int = _setting(256, "units in each layer of a network", 1, 16_384)
    layers: int = _setting(2, "hidden layers of a network", 1, 64)
    context: int = _setting(8, "frames each way that a network sees", 0, 100)

    def __post_init__(self) -> None:
        registry.acoustic_models[self.kind]


@dataclass(frozen=True)
class UnitsConfig:
    kind: Literal["words", "phones"] = _setting("words", "whether each word has its own states, or is spelt in phones")
    dictionary: str = _setting("cmudict", "the pronunciations: cmudict, a file, or letters to take words as spelt")
    classes: int = _setting(700, "the most classes that the states of phones in context are tied into", 2, 30_000)


@dataclass(frozen=True)
class PhoneNetworkConfig:
    bands: int = _setting(8, "the bands that the first layers hear apart", 1, 64)
    union: bool = _setting(True, "whether the bands meet in a union, and not in a product")


@dataclass(frozen=True)
class SearchConfig:
    beam: float | None = _setting(None, "how far a state of a large grammar may fall behind; null for no limit", 1e-3)
    grammar_weight: float = _setting(1.0, "the factor on the logs of a grammar's weights", 0, 1000)


@dataclass(frozen=True)
class ScoringConfig:
    default: str = _setting(roles.USUAL_SCORER, "the scorer used when none is named")
    compensation: str = _setting(roles.NONE, "the compensation used when neither it nor a scorer is named")
    max_order: int | None = _setting(
        None,
        "the highest order for adaptive, posterior and duration; if null, all but one stream for adaptive and half "
        "the streams for the others",
        0,
    )


@dataclass(frozen=True)
class TrainingConfig:
    initial_iterations: int = _setting(8, "EM iterations with one Gaussian", 1, 10_000)
    iterations: int = _setting(4, "EM iterations after each doubling of the Gaussians", 1, 10_000)
    frames_per_gaussian: float = _setting(30.0, "the fewest training frames for each Gaussian, on average", 1)
    variance_floor: float = _setting(0.01, "the lowest variance, as a share of that of all the data", 0, 1)
    speed_change: float = _setting(0.0, "also train on copies this much slower and faster, such as 0.1", 0, 0.5)
    batch_frames: int = _setting(8192, "frames in a batch, padding included", 1)
    dev_share: float = _setting(0.1, "the share of the training data set aside when there is no dev set", 0, 0.5)


@dataclass(frozen=True)
class GradientConfig:
    epochs: int = _setting(0, "the most epochs of gradient training after EM", 0, 100_000)
    objective: Literal["mmi", "mpe", "sequence", "frame"] = _setting("mmi", "the loss")
    learning_rate: float = _setting(0.003, "the peak, which falls to zero over the epochs", 0, 10)
    batch_frames: int = _setting(2048, "frames in a batch, padding included", 1)
    patience: int = _setting(5, "stop after this many epochs with no better dev loss", 1)
    scale: float = _setting(0.1, "the factor on the scores in mmi and mpe", 1e-6, 10)
    dropout: float = _setting(0.1, "the share of a network's inputs that is dropped", 0, 0.99)
    stream_dropout: float = _setting(0.0, "the share of a network's streams that is dropped", 0, 1)
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = _setting("32-true", "as Lightning names it")


@dataclass(frozen=True)
class AdaptiveConfig:
    speaker_rounds: int = _setting(
        0, "rounds of speaker adaptive training after EM, for a model to adapt by cmllr", 0, 1000
    )
    noise_rounds: int = _setting(0, "rounds of noise adaptive training after EM, for a model to use with vts", 0, 1000)


@dataclass(frozen=True)
class SignalConfig:
    stages: str = _setting(
        roles.NONE, "the signal stages before the front end, joined by commas, in training and in use"
    )

    def __post_init__(self) -> None:
        if ":" in self.stages:
            raise ValueError("signal.stages may name no file, as a model must stand alone; give that stage in --stages")


@dataclass(frozen=True)
class DetectionConfig:
    enabled: bool = _setting(True, "whether the model hears only the speech that the detector finds")
    threshold: float = _setting(0.9, "the probability of speech that a stretch must reach somewhere", 0.001, 0.999)
    edge_threshold: float = _setting(0.2, "the probability down to which a stretch goes on", 0.001, 0.999)
    sure: float = _setting(0.95, "the probability below which a recogniser gives only confident words", 0.001, 0.999)
    silence_weight: float = _setting(2.0, "how much a frame's doubt about speech adds to the score of silence", 0, 100)
    pause: float = _setting(0.45, "the seconds without speech that end a stretch, or an utterance in a stream", 0.1, 10)
    before: float = _setting(0.25, "the seconds before a stretch that the model also hears", 0, 10)
    after: float = _setting(0.2, "the seconds after it", 0, 10)
    lead_weight: float = _setting(0.0, "how much the words' lead over silence counts, below sure", 0, 100)


@dataclass(frozen=True)
class ConfidenceConfig:
    """From misfits to probabilities. ``docs/reference/methods.md`` defines a misfit."""

    threshold: float = _setting(0.1, "the confidence below which reject gives no words", 0, 1)
    text_misfit: float = _setting(0.128, "the misfit of one part that makes a text as likely wrong as right", 0, 10)
    text_slope: float = _setting(38.7, "how fast its log-odds fall with the misfit", 0, 10_000)
    word_misfit: float = _setting(0.152, "the misfit at which a word is as likely to be wrong as right", 0, 10)
    word_slope: float = _setting(64.6, "how fast its log-odds fall with the misfit", 0, 10_000)


@dataclass(frozen=True)
class TextConfig:
    normalize: bool = _setting(True, "whether transcripts are put in lower case, without punctuation or numerals")


@dataclass(frozen=True)
class ConstantsConfig:
    """What the methods were tuned with. A model file keeps these, so that a new default never changes its results."""

    trust: float = _setting(0.7, "added to each stream's log-odds of being clean, in adaptive", -20, 20)
    filler_share: float = _setting(0.4, "how far silence scores from the mean class to the best, in adaptive", 0, 1)
    level_correction: float = _setting(0.7, "the most that PMC turns the model down, in nats of power", 0, 20)
    mask_margin: float = _setting(1.5, "the multiple of the steady noise that pmc-mask leaves to PMC", 0, 100)
    mask_strength: float = _setting(0.75, "the share of the further noise, in nats, that it takes out", 0, 10)
    mask_trust: float = _setting(0.5, "the factor on the log-odds that it gives the union", 0, 10)
    segment_cost: float = _setting(0.5, "nats for each frame of a segment that is dropped", 0, 1000)
    segment_back_off: float = _setting(6.5, "further nats for a frame that is dropped alone", 0, 1000)
    whole_seconds: float = _setting(15.0, "the longest sound that is decoded in one window", 1, 600)
    window_seconds: float = _setting(4.5, "the length of the windows of a longer one", 1, 600)
    window_margin: float = _setting(1.0, "the seconds at each end of a window whose words its neighbour gives", 0, 60)
    limit_adaptive: bool = _setting(True, "whether scoring.max_order applies to adaptive")

    def __post_init__(self) -> None:
        if self.window_seconds - 2 * self.window_margin < 0.5:
            raise ValueError("constants.window_seconds must exceed twice constants.window_margin by 0.5 or more")


@dataclass(frozen=True)
class FilterConfig:
    """How an enhancer weighs its evidence. ``docs/reference/methods.md`` has the equations."""

    floor_db: float = _setting(50.0, "the most that an enhancer turns anything down", 0, 200)
    strength: float = _setting(1.45, "the factor on all that it takes out", 0, 10)
    threshold: float = _setting(-0.1, "the drop, in nats, of which half is taken", -20, 20)
    softness: float = _setting(7.07, "the width of that step", 0.01, 100)
    peak_weight: float = _setting(1.2, "how far the loudest bins of a covered channel are levelled", 0, 10)
    peak_scale: float = _setting(2.39, "the drop, in nats, at which that sets in", 0.01, 100)
    temperature: float = _setting(0.09, "the factor on log-likelihoods, as channels are not independent", 0.001, 1)
    widening: float = _setting(1.01, "the factor on the prior's deviations", 0.1, 10)
    bandwidth: float = _setting(1.43, "the smoothing of the noise's density, in nats", 0.1, 10)
    first_chance: float = _setting(0.44, "the first guess at the chance that a cell is covered", 0.001, 0.999)
    bias: float = _setting(0.08, "the constant in the log-odds of later guesses", -20, 20)
    caution: float = _setting(
        1.13, "what 100 frames take from those, and fewer more: a held vowel looks like a tone", 0, 100
    )
    level_weight: float = _setting(1.62, "the weight in those of the noise's density at the cell's level", -10, 10)
    channel_weight: float = _setting(2.49, "the weight of how often its channel is covered", -10, 10)
    lasting_weight: float = _setting(
        1.64, "the weight of a covered cell at the same level just before or after", -10, 10
    )
    least_depth: float = _setting(
        0.0, "sound is left alone unless what would go lies in notches this many nats deep; 0 filters all", 0, 20
    )


@dataclass(frozen=True)
class Config:
    """Everything that defines a system, apart from its labels and what it learns."""

    task: Literal["words", "speakers", "enhancement"] = _setting("words", "what the model is for")
    front_end: FrontEndConfig = FrontEndConfig()
    model: ModelConfig = ModelConfig()
    scoring: ScoringConfig = ScoringConfig()
    training: TrainingConfig = TrainingConfig()
    gradient: GradientConfig = GradientConfig()
    signal: SignalConfig = SignalConfig()
    text: TextConfig = TextConfig()
    constants: ConstantsConfig = ConstantsConfig()
    filter: FilterConfig = FilterConfig()
    units: UnitsConfig = UnitsConfig()
    phone_network: PhoneNetworkConfig = PhoneNetworkConfig()
    search: SearchConfig = SearchConfig()
    detection: DetectionConfig = DetectionConfig()
    confidence: ConfidenceConfig = ConfidenceConfig()
    adaptive: AdaptiveConfig = AdaptiveConfig()

    @property
    def kind(self) -> str:
        """Which class the model has, and which recipe trains it: its task, or ``"phones"`` if words are spelt so."""
        return "phones" if self.units.kind == "phones" else self.task

    @classmethod
    def load(cls, source: PathLike, overrides: Mapping[str, Any] | None = None) -> Self:
        """Read a preset by its name, or a YAML file, then apply overrides such as ``{"model.gaussians": 4}``."""
        presets = preset_files()
        path = presets.get(str(source), Path(source))
        if not path.is_file():
            if path.suffix:
                raise FileNotFoundError(f"the config file {path} does not exist")
            raise unknown("preset", str(source), presets)
        try:
            values = _read_yaml(path)
            if values in (None, {}):
                raise ValueError("it holds no settings; start from a copy of a preset")
            config = cls().unchecked(_dotted(values)) if str(source) in presets else cls.from_dict(values)
        except ValueError as error:
            raise ValueError(f"{source}: {' '.join(str(error).split())}") from None
        return config.replace(overrides) if overrides else config

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Check nested settings and fill in the defaults."""
        return cls().replace(_dotted(values))

    def to_dict(self) -> dict[str, Any]:
        """Every setting, nested as in a YAML file."""
        return asdict(self)

    def replace(self, overrides: Mapping[str, Any]) -> Self:
        """Return a copy with some settings changed. Keys are dotted, such as ``"front_end.bands"``."""
        _check({key: _as_number(key, value) for key, value in overrides.items()})
        return self.unchecked(overrides)

    def unchecked(self, overrides: Mapping[str, Any]) -> Self:
        """The same for values that are known to be good, which needs no pydantic."""
        by_section = defaultdict[str, dict[str, Any]](dict)
        for key, value in overrides.items():
            section, _, name = key.rpartition(".")
            by_section[section][name] = _as_number(key, value)
        own = by_section.pop("", {})
        sections = {name: replace(getattr(self, name), **values) for name, values in by_section.items()}
        return replace(self, **own, **sections)


def settings(section: Any = Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every setting's dotted name and its dataclass field."""
    for setting in fields(section):
        if is_dataclass(setting.type):
            yield from settings(setting.type, f"{prefix}{setting.name}.")
        else:
            yield prefix + setting.name, setting


_SETTINGS = dict(settings())
_SECTIONS = [section.name for section in fields(Config) if is_dataclass(section.type)]


def preset_files() -> dict[str, Path]:
    package = Path(__file__).parent
    folder = package / "presets"  # Where a wheel has them; a checkout keeps them beside the package.
    paths = (folder if folder.is_dir() else package.parent / "configs").glob("*.yaml")
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem)}


def _read_yaml(path: Path) -> Any:
    import yaml

    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"a config may have at most {_MAX_BYTES:,} bytes")
    text, depth, merges = read_text(path), 0, 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            merges += isinstance(event, yaml.AliasEvent)
            if depth > _MAX_DEPTH or merges > _MAX_DEPTH:  # Each alias can double the work of a merge.
                raise ValueError(f"a config may nest at most {_MAX_DEPTH} deep, and have as many aliases")
        _refuse_repeats(yaml.compose(text, yaml.SafeLoader))
        return yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, TypeError, AttributeError, LookupError, OverflowError) as error:
        raise ValueError(str(error)) from None


def _refuse_repeats(node: Any) -> None:
    """YAML keeps only the last of two equal keys, which would lose settings silently."""
    if node is not None and node.id == "mapping":
        seen = set()
        for key, value in node.value:
            if key.id == "scalar" and key.value in seen:
                raise ValueError(f"line {key.start_mark.line + 1} sets {key.value} a second time")
            seen.add(str(key.value))
            _refuse_repeats(value)


def _dotted(values: Any, prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted names."""
    if not isinstance(values, Mapping):
        raise ValueError(f"{prefix.rstrip('.') or 'a config'} must hold 'name: value' settings, not {_brief(values)}")
    dotted = dict[str, Any]()
    for name, value in values.items():
        if not prefix and name in _SECTIONS:
            dotted |= _dotted(value, f"{name}.")
        elif not prefix and name != "task":
            raise unknown("setting", name, ["task", *_SECTIONS])
        else:
            dotted[f"{prefix}{name}"] = value
    return dotted


def _as_number(key: str, value: Any) -> Any:
    """YAML reads 1e-3 as text."""
    if look_up("setting", key, _SETTINGS).type in (float, float | None) and type(value) in (int, str):
        with suppress(ValueError, OverflowError):
            return float(value)
    return value


def _check(values: Mapping[str, Any]) -> None:
    from pydantic import ValidationError

    try:
        _checker().model_validate(values)
    except ValidationError as errors:
        error = errors.errors()[0]
        rule = error["msg"].replace("Input should", "must")
        raise ValueError(f"{error['loc'][0]} {rule}, not {_brief(error['input'])}") from None


@cache
def _checker() -> Any:
    from pydantic import ConfigDict, Field, create_model

    known: Any = {key: (setting.type, Field(None, **setting.metadata)) for key, setting in _SETTINGS.items()}
    return create_model("Settings", __config__=ConfigDict(strict=True, allow_inf_nan=False), **known)


def _brief(value: Any) -> str:
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else repr(value)
