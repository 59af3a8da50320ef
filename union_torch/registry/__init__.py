"""Every method that can be asked for by name, with all that is known of it. Nothing here imports torch.

The command line's help, the tables in the docs and the refusals of pairings that make no sense all come from here.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from union_torch._names import look_up
from union_torch.registry import roles
from union_torch.registry.entries import Entry, NotRegisteredError, Registry, Standing

__all__ = ["ALL", "KINDS", "Entry", "NotRegisteredError", "Registry", "Standing", "register", "roles"]

T = TypeVar("T", bound=Callable[..., Any])


def register(kind: str, name: str, *, needs: Sequence[str] = (), **settings: Any) -> Callable[[T], T]:
    """Give a class of your own a name that configs, options and the command line accept. Use it as a decorator.

    The first line of the class's docstring becomes its help.

    Args:
        kind: ``"front end"``, ``"signal stage"``, ``"acoustic model"``, ``"scorer"``, ``"compensator"``, or
            ``"engine"`` for one that ``load`` then finds by its name.
        name: Letters, digits, ``-`` and ``_``.
        needs: What a scorer or compensator must have, or else be refused: ``"gaussians"``, ``"linear"``,
            ``"level"``, ``"log-mel"``, ``"union"``, ``"environments"`` or ``"words"``.
        settings: Passed to the class by keyword, so that one class can stand under several names.
    """
    methods = look_up("kind of method", kind.replace("_", " ").replace("-", " "), KINDS)

    def add(target: T) -> T:
        summary = (target.__doc__ or "").strip().partition("\n")[0]
        methods.add(
            Standing.RECOMMENDED, name, target, summary, [needs] if isinstance(needs, str) else needs, **settings
        )
        return target

    return add


signal_stages = Registry("signal stage", "systems.sound.stages")
front_ends = Registry("front end", "nn")
acoustic_models = Registry("acoustic model", "systems.model.acoustic_models")
scorers = Registry("scorer", "systems.methods.scorers")
compensators = Registry("compensation", "systems.methods.compensators")
noise_estimates = Registry("noise estimate", "systems.methods.noise_estimates")
adaptations = Registry("adaptation", "training.adaptation.means")
engines = Registry("engine", "systems")
KINDS = {
    "signal stage": signal_stages,
    "front end": front_ends,
    "acoustic model": acoustic_models,
    "scorer": scorers,
    "compensator": compensators,
    "engine": engines,
}
ALL = (*KINDS.values(), noise_estimates, adaptations)

_BEST, _SPECIAL, _PAPER = Standing

# fmt: off
signal_stages.add(_BEST, "union", "systems.enhancement.stages:UnionStage",
                  "The built-in enhancer: turns down what is not speech")
_ROOMS = "systems.sound.room_stages:"
signal_stages.add(_BEST, "dereverberate", f"{_ROOMS}Dereverberation",
                  "Weighted prediction error (WPE): takes out echoes")
signal_stages.add(_BEST, "beamform", f"{_ROOMS}MaskedMVDR", "The best beamformer: MVDR, driven by the learned mask")
signal_stages.add(_SPECIAL, "mvdr-union", "systems.enhancement.stages:UnionMVDR", "MVDR, driven by the enhancer's mask")
signal_stages.add(_PAPER, "mvdr", f"{_ROOMS}MVDR",
                  "Minimum variance distortionless response, with the noise from the pauses")
signal_stages.add(_SPECIAL, "delay-and-sum", f"{_ROOMS}DelayAndSum",
                  "Brings the microphones in step, and averages them")
signal_stages.add(_SPECIAL, "separate", f"{_ROOMS}Separation",
                  "ICA: a channel for each of two talkers on two microphones")
signal_stages.add(_SPECIAL, "nmf", "systems.sound.nmf_stage:NMFSeparation",
                  "Separates speech from one noise; nmf:FILE if it is known")

front_ends.add(_BEST, "subband-mfcc", "SubbandMFCC", "A cepstrum for each band")
front_ends.add(_SPECIAL, "fullband-mfcc", "FullbandMFCC", "One cepstrum")
front_ends.add(_PAPER, "frequency-filtered", "FrequencyFiltered", "Differences of neighbouring log mel channels")
front_ends.add(_SPECIAL, "subband-mfcc-and-filtered", "SubbandMFCCAndFiltered",
               "subband-mfcc and frequency-filtered together")
front_ends.add(_BEST, "log-mel", "LogMel", "The log mel channels, for a phone network or an enhancer")
front_ends.add(_SPECIAL, "pncc", "PNCC", "Power-normalised cepstral coefficients, for each band")
front_ends.add(_PAPER, "warped-mvdr", "WarpedMVDR", "Cepstra of a warped MVDR envelope, for each band")
front_ends.add(_SPECIAL, "rasta-plp", "RastaPLP", "Perceptual linear prediction after the RASTA filter, for each band")

acoustic_models.add(_BEST, "gmm", "make_gmm", "A Gaussian mixture for each class")
acoustic_models.add(_SPECIAL, "network", "make_band_networks", "A small network for each stream")
acoustic_models.add(_BEST, "phone-network", "make_phone_network", "One network for phones, whose bands meet in a union")

scorers.add(_BEST, "adaptive", "AdaptiveScorer",
            "Sums over the orders, and learns from the recording which streams to trust")
scorers.add(_PAPER, "exact", "ExactScorer", "The exact probability that all but some streams agree, as in exact:5")
scorers.add(_BEST, "posterior", "PosteriorScorer", "Takes the best order for each class in each frame")
scorers.add(_BEST, "product", "ProductScorer", "Trusts every stream: the conventional model")
scorers.add(_SPECIAL, "union", "FixedOrderScorer", "Takes exactly M streams to be corrupt, as in union:2")
scorers.add(_PAPER, "full-combination", "FullCombinationScorer", "Sums over every subset of the streams")
scorers.add(_PAPER, "multiband", "MultiBandScorer",
            "Weighs bands by their estimated SNR, or as in multiband:1/1/0/1/0.5", ["linear"])
scorers.add(_SPECIAL, "oracle", "OracleScorer",
            "Is told which bands the added noise covers, so it works only in evaluate", ["linear"])
scorers.add(_PAPER, "duration", "systems.methods.path_scorers:DurationScorer",
            "Takes the one order whose state durations are most natural", ["words"])
scorers.add(_SPECIAL, "segment", "systems.methods.path_scorers:SegmentScorer",
            "For bursts: drops up to a share of the time, as in segment:0.2 or segment+adaptive")
scorers.add(_PAPER, "segment-fixed", "systems.methods.path_scorers:FixedSegmentScorer",
            "As segment, but always drops the whole share")

_TRAINED = "systems.methods.trained_compensators:"
_LEVEL, _LOG_MEL = ["gaussians", "linear", "level"], ["gaussians", "log-mel"]
compensators.add(_BEST, "none", "Compensator", "Changes nothing")
compensators.add(_BEST, "pmc", "PMC", "Parallel model combination (PMC): moves the means to where noise puts them",
                 _LEVEL)
compensators.add(_BEST, "pmc-broad", "BroadPMC", "PMC for the broad part of the noise; tones are left to the union",
                 _LEVEL)
compensators.add(_BEST, "pmc-v", "PMC", "PMC that also predicts the variances", _LEVEL, variances=True)
compensators.add(_PAPER, "pmc-differences", "PMC", "PMC with deltas as differences of noisy frames", _LEVEL,
                 differences=True)
compensators.add(_PAPER, "pmc-lognormal", "PMC", "PMC by matching log-normal moments", _LEVEL,
                 approximation="log-normal")
compensators.add(_PAPER, "pmc-lognormal-v", "PMC", "Log-normal PMC that also predicts the variances", _LEVEL,
                 approximation="log-normal", variances=True)
compensators.add(_SPECIAL, "vts", "VTS", "Vector Taylor series (VTS): pmc-v after re-estimating the noise and gain",
                 _LEVEL)
compensators.add(_SPECIAL, "jud", "VTS", "Joint uncertainty decoding: VTS for classes of Gaussians", _LEVEL, joint=True)
compensators.add(_BEST, "vts-features", "VTSFeatures", "Takes out of the spectrum what VTS says the noise added",
                 _LEVEL)
compensators.add(_PAPER, "bpc", "BPC", "Bayesian predictive classification (BPC): takes every mean as uncertain",
                 _LEVEL[:2])
compensators.add(_PAPER, "bpc-uniform", "BPC", "BPC with a uniform prior", _LEVEL[:2], prior="uniform")
compensators.add(_PAPER, "bpc-pmc", "JointBPC", "PMC, then BPC", _LEVEL)
compensators.add(_PAPER, "bpc-pmc-lognormal", "JointBPC", "Log-normal PMC, then BPC", _LEVEL,
                 approximation="log-normal")
compensators.add(_PAPER, "subtraction", "Subtraction", "Subtracts the noise's power from each mel channel", ["linear"])
compensators.add(_BEST, "wiener", "Wiener", "Turns each mel channel down by a Wiener gain", ["linear"])
compensators.add(_PAPER, "missing", "MissingData", "Leaves out the cells that the noise covers", _LOG_MEL,
                 bounded=False)
compensators.add(_SPECIAL, "missing-bounded", "MissingData", "Takes the speech under the noise to be quieter than it",
                 _LOG_MEL)
compensators.add(_SPECIAL, "missing-soft", "MissingData", "missing-bounded with a soft mask", _LOG_MEL, soft=True)
compensators.add(_PAPER, "max", "MaxModel", "The max model: each cell is the louder of the speech and the noise",
                 _LOG_MEL)
compensators.add(_PAPER, "fragments", "systems.methods.fragment_decoding:FragmentDecoding",
                 "Fragment decoding: a search calls each patch of the spectrum speech or noise", _LOG_MEL)
compensators.add(_PAPER, "imputation", "Imputation", "Restores covered cells from the rest of their frame", _LEVEL)
compensators.add(_PAPER, "uncertainty", "Imputation", "Imputation that widens the Gaussians by its error", _LEVEL,
                 uncertain=True)
compensators.add(_PAPER, "mask-weights", "MaskPrior", "Gives the union a soft mask as its prior", ["linear", "union"])
compensators.add(_BEST, "pmc-mask", "MaskedPMC", "PMC, and a learned mask for the noise that is not steady", _LEVEL)
compensators.add(_SPECIAL, "splice", f"{_TRAINED}Splice", "SPLICE: corrections that were learnt from noisy copies",
                 ["linear"])
compensators.add(_PAPER, "sparse", f"{_TRAINED}SparseImputation", "Restores covered cells from stored clean speech",
                 ["linear"])
compensators.add(_SPECIAL, "environment", "EnvironmentChoice", "Picks among models trained in noise", ["environments"])

noise_estimates.add(_BEST, "track", "from_pauses", "The quarter of the frames with the least speech, wherever they lie")
noise_estimates.add(_SPECIAL, "first", "from_start", "The first ten frames, which must hold no speech")
noise_estimates.add(_SPECIAL, "minimum", "from_minimum",
                    "Minimum statistics: the least power of the 1.5 s around each frame")
noise_estimates.add(_BEST, "learned", "from_mask", "A built-in network's mask, which tells the noise in each frame")
noise_estimates.add(_SPECIAL, "oracle", "from_added_noise", "The noise that evaluate added, frame by frame")

_GAUSSIANS = ["gaussians"]
adaptations.add(_BEST, "map", "by_map", "Moves the means of the words that were said; suits minutes of speech",
                _GAUSSIANS)
adaptations.add(_BEST, "mllr", "by_mllr", "One affine map of all the means for each stream; suits seconds", _GAUSSIANS)
adaptations.add(_SPECIAL, "mllr-classes", "by_mllr_classes", "mllr, and then a map for each class of like Gaussians",
                _GAUSSIANS)
adaptations.add(_PAPER, "cmllr", "training.adaptation.cmllr:fit_transform", "An affine map of each stream's features",
                _GAUSSIANS)
adaptations.add(_BEST, "fine-tune", "training.adaptation.fine_tuning:fine_tune", "Trains the network a little more",
                ["phone-network"])

engines.add(_BEST, "hf", "systems.pretrained.opening:open_network",
            "Whisper or a CTC network from Hugging Face, as in hf:openai/whisper-base")
# fmt: on

signal_stages.note("beamform", tried_as=["beamform", "dereverberate,beamform"])
signal_stages.note("separate", tried_as=[])  # A model cannot be given its two talkers together.
scorers.note("exact", tuned_as=["posterior", "product"])
scorers.note("full-combination", tuned_as=["adaptive"])
scorers.note("oracle", tuned_as=["multiband", "product"], tried_as=[])
scorers.note("segment", tried_as=["segment+adaptive"])
scorers.note("union", tried_as=["union:2"])
# The mask leaves so few insertions that the best penalty for it is ill defined, and it takes a whistle for noise.
acoustic_models.note("phone-network", hardened=True)
compensators.note("pmc-mask", tuned_as=["pmc"], without_speech="pmc")
