"""Every method that can be asked for by name, with its help and what it needs. Nothing here imports torch.

The command line's help, the tables in the docs and the refusals of pairings that make no sense all come from here.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple, TypeVar

from union_torch._names import look_up, unknown

T = TypeVar("T", bound=Callable[..., Any])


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
    """One method. ``target`` is its class, or for one of ours its place in the package, imported on first use."""

    kind: str
    name: str
    target: Callable[..., Any] | str
    help: str
    needs: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def factory(self) -> Callable[..., Any]:
        return resolve_name(f"union_torch.{self.target}") if isinstance(self.target, str) else self.target

    def build(self, *arguments: Any, **keywords: Any) -> Any:
        return self.factory(*arguments, **{**self.settings, **keywords})

    def check(self, provided: Collection[str], scorer: object = "") -> None:
        """Refuse the method, with the reason, unless all that it needs is provided."""
        for need in self.needs:
            if need not in provided:
                reason = NEEDS[need].reason.format(scorer=scorer)
                raise ValueError(f"the {self.kind} {self.name} does not suit here: {reason}")


class Registry:
    """The methods of one kind."""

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

    def rows(self) -> list[tuple[str, str, str]]:
        """Each method's name, help and needs."""
        entries = self._entries.values()
        return [(entry.name, entry.help, ", ".join(NEEDS[need].label for need in entry.needs)) for entry in entries]

    def add(
        self, name: str, target: Callable[..., Any] | str, help: str, needs: Sequence[str] = (), **settings: Any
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
        self._entries[name] = Entry(self.kind, name, target, help, tuple(needs), settings)


def _origin(target: object) -> object:
    return target if isinstance(target, str) else (target.__module__, getattr(target, "__qualname__", target))


def register(kind: str, name: str, *, needs: Sequence[str] = (), **settings: Any) -> Callable[[T], T]:
    """Give a class of your own a name that configs, options and the command line accept. Use it as a decorator.

    The first line of the class's docstring becomes its help.

    Args:
        kind: ``"front end"``, ``"signal stage"``, ``"acoustic model"``, ``"scorer"`` or ``"compensator"``.
        name: Letters, digits, ``-`` and ``_``.
        needs: What a scorer or compensator must have, or else be refused: ``"gaussians"``, ``"linear"``,
            ``"level"``, ``"log-mel"``, ``"union"``, ``"environments"`` or ``"words"``.
        settings: Passed to the class by keyword, so that one class can stand under several names.
    """
    methods = look_up("kind of method", kind.replace("_", " ").replace("-", " "), KINDS)

    def add(target: T) -> T:
        summary = (target.__doc__ or "").strip().partition("\n")[0]
        methods.add(name, target, summary, [needs] if isinstance(needs, str) else needs, **settings)
        return target

    return add


signal_stages = Registry("signal stage", "systems.sound.stages")
front_ends = Registry("front end", "nn")
acoustic_models = Registry("acoustic model", "systems.model.acoustic_models")
scorers = Registry("scorer", "systems.methods.scorers")
compensators = Registry("compensation", "systems.methods.compensators")
noise_estimates = Registry("noise estimate", "systems.methods.noise_estimates")
adaptations = Registry("adaptation", "training.adaptation.means")
KINDS = {
    "signal stage": signal_stages,
    "front end": front_ends,
    "acoustic model": acoustic_models,
    "scorer": scorers,
    "compensator": compensators,
}
ALL = (*KINDS.values(), noise_estimates, adaptations)

# fmt: off
signal_stages.add("union", "systems.enhancement.stages:UnionStage", "The built-in enhancer: turns down what is not speech")
_ROOMS = "systems.sound.room_stages:"
signal_stages.add("dereverberate", f"{_ROOMS}Dereverberation", "Weighted prediction error (WPE): takes out echoes")
signal_stages.add("beamform", f"{_ROOMS}MaskedMVDR", "The best beamformer: MVDR, driven by the learned mask")
signal_stages.add("mvdr-union", "systems.enhancement.stages:UnionMVDR", "MVDR, driven by the enhancer's mask")
signal_stages.add("mvdr", f"{_ROOMS}MVDR", "Minimum variance distortionless response, with the noise from the pauses")
signal_stages.add("delay-and-sum", f"{_ROOMS}DelayAndSum", "Brings the microphones in step, and averages them")
signal_stages.add("separate", f"{_ROOMS}Separation", "ICA: a channel for each of two talkers on two microphones")
signal_stages.add("nmf", "systems.sound.nmf_stage:NMFSeparation", "Separates speech from one noise; nmf:FILE if it is known")

front_ends.add("subband-mfcc", "SubbandMFCC", "A cepstrum for each band")
front_ends.add("fullband-mfcc", "FullbandMFCC", "One cepstrum")
front_ends.add("frequency-filtered", "FrequencyFiltered", "Differences of neighbouring log mel channels")
front_ends.add("subband-mfcc-and-filtered", "SubbandMFCCAndFiltered", "The cepstra of bands, and those differences")
front_ends.add("log-mel", "LogMel", "The log mel channels")
front_ends.add("pncc", "PNCC", "Power-normalised cepstral coefficients, for each band")
front_ends.add("warped-mvdr", "WarpedMVDR", "Cepstra of a warped MVDR envelope, for each band")
front_ends.add("rasta-plp", "RastaPLP", "Perceptual linear prediction after the RASTA filter, for each band")

acoustic_models.add("gmm", "make_gmm", "A Gaussian mixture for each class")
acoustic_models.add("network", "make_band_networks", "A small network for each stream")
acoustic_models.add("phone-network", "make_phone_network", "One network for phones, whose bands meet in a union")

scorers.add("adaptive", "AdaptiveScorer", "Sums over the orders, and learns from the recording which streams to trust")
scorers.add("exact", "ExactScorer", "The exact probability that all but some streams agree, as in exact:5")
scorers.add("posterior", "PosteriorScorer", "Takes the best order for each class in each frame")
scorers.add("product", "ProductScorer", "Trusts every stream: the conventional model")
scorers.add("union", "FixedOrderScorer", "Takes exactly M streams to be corrupt, as in union:2")
scorers.add("full-combination", "FullCombinationScorer", "Sums over every subset of the streams")
scorers.add("multiband", "MultiBandScorer", "Weighs bands by their estimated SNR, or as in multiband:1/1/0/1/0.5",
            ["linear"])
scorers.add("oracle", "OracleScorer", "Is told which bands the added noise covers, so it works only in evaluate",
            ["linear"])
scorers.add("duration", "systems.methods.path_scorers:DurationScorer",
            "Takes the one order whose state durations are most natural", ["words"])
scorers.add("segment", "systems.methods.path_scorers:SegmentScorer",
            "For bursts: drops up to a share of the time, as in segment:0.2 or segment+adaptive")
scorers.add("segment-fixed", "systems.methods.path_scorers:FixedSegmentScorer", "Always drops that whole share")

_TRAINED = "systems.methods.trained_compensators:"
_LEVEL, _LOG_MEL = ["gaussians", "linear", "level"], ["gaussians", "log-mel"]
compensators.add("none", "Compensator", "Changes nothing")
compensators.add("pmc", "PMC", "Parallel model combination (PMC): moves the means to where noise puts them", _LEVEL)
compensators.add("pmc-broad", "BroadPMC", "PMC for the broad part of the noise; tones are left to the union", _LEVEL)
compensators.add("pmc-v", "PMC", "PMC that also predicts the variances", _LEVEL, variances=True)
compensators.add("pmc-differences", "PMC", "PMC with deltas as differences of noisy frames", _LEVEL, differences=True)
compensators.add("pmc-lognormal", "PMC", "PMC by matching log-normal moments", _LEVEL, approximation="log-normal")
compensators.add("pmc-lognormal-v", "PMC", "The same, with the variances", _LEVEL,
                 approximation="log-normal", variances=True)
compensators.add("vts", "VTS", "Vector Taylor series (VTS): pmc-v after re-estimating the noise and gain", _LEVEL)
compensators.add("jud", "VTS", "Joint uncertainty decoding: VTS for classes of Gaussians", _LEVEL, joint=True)
compensators.add("vts-features", "VTSFeatures", "Takes out of the spectrum what VTS says the noise added", _LEVEL)
compensators.add("bpc", "BPC", "Bayesian predictive classification (BPC): takes every mean as uncertain", _LEVEL[:2])
compensators.add("bpc-uniform", "BPC", "BPC with a uniform prior", _LEVEL[:2], prior="uniform")
compensators.add("bpc-pmc", "JointBPC", "PMC, then BPC", _LEVEL)
compensators.add("bpc-pmc-lognormal", "JointBPC", "Log-normal PMC, then BPC", _LEVEL, approximation="log-normal")
compensators.add("subtraction", "Subtraction", "Subtracts the noise's power from each mel channel", ["linear"])
compensators.add("wiener", "Wiener", "Turns each mel channel down by a Wiener gain", ["linear"])
compensators.add("missing", "MissingData", "Leaves out the cells that the noise covers", _LOG_MEL, bounded=False)
compensators.add("missing-bounded", "MissingData", "Takes the speech in those cells to be quieter", _LOG_MEL)
compensators.add("missing-soft", "MissingData", "The same, with a soft mask", _LOG_MEL, soft=True)
compensators.add("max", "MaxModel", "The max model: each cell is the louder of the speech and the noise", _LOG_MEL)
compensators.add("fragments", "systems.methods.fragment_decoding:FragmentDecoding",
                 "Fragment decoding: a search calls each patch of the spectrum speech or noise", _LOG_MEL)
compensators.add("imputation", "Imputation", "Restores those cells from the rest of their frame", _LEVEL)
compensators.add("uncertainty", "Imputation", "The same, widening the Gaussians by its error", _LEVEL, uncertain=True)
compensators.add("mask-weights", "MaskPrior", "Gives the union a soft mask as its prior", ["linear", "union"])
compensators.add("pmc-mask", "MaskedPMC", "PMC, and a learned mask for the noise that is not steady", _LEVEL)
compensators.add("splice", f"{_TRAINED}Splice", "SPLICE: corrections that were learnt from noisy copies", ["linear"])
compensators.add("sparse", f"{_TRAINED}SparseImputation", "Restores covered cells from stored clean speech", ["linear"])
compensators.add("environment", "EnvironmentChoice", "Picks among models trained in noise", ["environments"])

noise_estimates.add("track", "from_pauses", "The quarter of the frames with the least speech, wherever they lie")
noise_estimates.add("first", "from_start", "The first ten frames, which must hold no speech")
noise_estimates.add("minimum", "from_minimum", "Minimum statistics: the least power of the 1.5 s around each frame")
noise_estimates.add("learned", "from_mask", "A built-in network's mask, which tells the noise in each frame")
noise_estimates.add("oracle", "from_added_noise", "The noise that evaluate added, frame by frame")

_GAUSSIANS = ["gaussians"]
adaptations.add("map", "by_map", "Moves the means of the words that were said; suits minutes of speech", _GAUSSIANS)
adaptations.add("mllr", "by_mllr", "One affine map of all the means for each stream; suits seconds", _GAUSSIANS)
adaptations.add("mllr-classes", "by_mllr_classes", "That, and then a map for each class of like Gaussians", _GAUSSIANS)
adaptations.add("cmllr", "training.adaptation.cmllr:fit_transform", "An affine map of each stream's features", _GAUSSIANS)
adaptations.add("fine-tune", "training.adaptation.fine_tuning:fine_tune", "Trains the network a little more", ["phone-network"])
# fmt: on
