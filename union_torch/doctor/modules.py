"""One table of every public module in ``nn``, with small inputs. ``doctor`` and the tests put each through the same."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Self

import torch
from torch import Tensor

from union_torch import nn
from union_torch.decoding import Lexicon, transcript, word_loop
from union_torch.graph import Graph

LEXICON = Lexicon(["a"], 2, 1)
CLASSES, SIZES, CHANNELS = LEXICON.num_columns, [2, 1, 3], 6
ROWS = (2, 5)
SCORES, FEATURES, WAVEFORMS = (*ROWS, CLASSES, 3), (*ROWS, sum(SIZES)), (2, 900)
SPECTRUM, WITH_DELTAS = (*ROWS, CHANNELS), (*ROWS, 2 * CHANNELS)
MODEL = [(CLASSES, 2, 2 * CHANNELS)] * 2
NOISE = [(2, CHANNELS), (2, 2 * CHANNELS)]


@dataclass
class Row:
    """A module.

    Attributes:
        make: Builds it with its defaults.
        shapes: Those of its inputs.
        call: Takes it and them.
        clean: The shape of what it is fitted to.
        half: Whether it has layers of torch's own, which autocast runs in half precision.
        random: Whether it draws random numbers.
        truths: Whether the graphs of the transcripts follow its inputs.
    """

    make: Callable[[], Any]
    shapes: Sequence[tuple[int, ...]]
    call: Callable[..., Any] = lambda module, *inputs: module(*inputs)
    clean: tuple[int, ...] | None = None
    half: bool = False
    random: bool = False
    truths: bool = False


def lengths(like: Tensor) -> Tensor:
    return like.shape[1] - torch.arange(2, device=like.device)


def targets(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], device=like.device).expand(2, -1) % CLASSES


def clean_rows(shape: tuple[int, ...]) -> Tensor:
    """Their features move together."""
    return (torch.randn(shape) + torch.randn(*shape[:-1], 1)) / 2**0.5


def log_mel() -> nn.LogMel:
    return nn.LogMel(channels=CHANNELS, bands=2)


def mixtures(means: Tensor, spreads: Tensor) -> nn.Mixtures:
    return nn.Mixtures(means, spreads.tanh(), torch.full_like(means[..., :1], -0.7), [CHANNELS // 2] * 4)


def noise(mean: Tensor, spread: Tensor) -> nn.NoiseEstimate:
    return nn.NoiseEstimate(mean, spread.sigmoid(), mean[:, None])


TRUTHS = Graph.stack([transcript(LEXICON, ["a"])] * 2)


def with_truths(module: Any, scores: Tensor, truths: Graph) -> Any:
    return module(scores, truths, lengths(scores))


def with_targets(module: Any, scores: Tensor) -> Any:
    return module(scores, targets(scores), lengths(scores))


def with_noise(module: Any, spectrum: Tensor, *estimate: Tensor) -> Any:
    return module(spectrum, noise(*estimate))


def by_series(module: Any, features: Tensor, *rest: Tensor) -> Any:
    return module(mixtures(*rest[:2]), noise(*rest[2:4]), features, lengths(features), *rest[4:])


def with_cells(module: Any, features: Tensor, cells: Tensor, *model: Tensor) -> Any:
    return module(mixtures(*model), features, lengths(features), cells.sigmoid())


TABLE: dict[type, Row] = {
    nn.Product: Row(nn.Product, [SCORES]),
    nn.ConditionalUnion: Row(lambda: nn.ConditionalUnion(1), [SCORES]),
    nn.PosteriorUnion: Row(lambda: nn.PosteriorUnion(2), [SCORES]),
    nn.MultiBand: Row(lambda: nn.MultiBand([0.5, 1, 2]), [SCORES]),
    nn.FullCombination: Row(nn.FullCombination, [SCORES]),
    nn.MarginalUnion: Row(nn.MarginalUnion, [SCORES]),
    nn.LearnedUnion: Row(lambda: nn.LearnedUnion(3), [SCORES]),
    nn.AdaptiveUnion: Row(nn.AdaptiveUnion, [SCORES]),
    nn.MonitoredUnion: Row(nn.MonitoredUnion, [SCORES]),
    nn.UnionMean: Row(nn.UnionMean, [(*ROWS, 20, 5)], lambda module, x: module(x * x[..., :1, :].sigmoid())),
    nn.StreamRepair: Row(lambda: nn.StreamRepair(SIZES), [FEATURES], lambda module, x: module(2 * x), (400, 6)),
    nn.InputMonitor: Row(lambda: nn.InputMonitor(SIZES), [FEATURES, SCORES], lambda m, x, s: m(3 * x, s), (400, 6)),
    nn.MultiStreamHead: Row(
        lambda: nn.MultiStreamHead([torch.nn.Linear(size, 4) for size in SIZES], SIZES),
        [FEATURES],
        half=True,
        random=True,
    ),
    nn.RandomFaults: Row(nn.RandomFaults, [(9, *FEATURES)], random=True),
    nn.StreamDropout: Row(nn.StreamDropout, [(9, *SCORES)], random=True),
    nn.DiagonalGMM: Row(lambda: nn.DiagonalGMM(3, 2, SIZES), [FEATURES]),
    nn.HMM: Row(lambda: nn.HMM(3, SIZES, 2), [FEATURES], lambda m, x: (m(x, lengths(x)), m.posteriors(x))),
    nn.PhoneNetwork: Row(
        lambda: nn.PhoneNetwork(3, 8, 2, 16, 1), [(2, 7, 8)], lambda m, x: m(x, lengths(x)), half=True
    ),
    nn.UnionLoss: Row(nn.UnionLoss, [SCORES], lambda module, scores: module(scores, targets(scores))),
    nn.FrameCrossEntropy: Row(nn.FrameCrossEntropy, [SCORES[:3]], with_targets),
    nn.SequenceLoss: Row(nn.SequenceLoss, [SCORES[:3]], with_truths, truths=True),
    nn.MMILoss: Row(lambda: nn.MMILoss(word_loop(LEXICON)), [SCORES[:3]], with_truths, truths=True),
    nn.MPELoss: Row(lambda: nn.MPELoss(word_loop(LEXICON)), [SCORES[:3]], with_targets),
    nn.FrontEnd: Row(lambda: nn.FrontEnd(torch.eye(6, device="cpu").cumsum(0), [3, 3]), [WAVEFORMS]),
    **{
        kind: Row(kind, [WAVEFORMS])
        for kind in (
            *(nn.SubbandMFCC, nn.FullbandMFCC, nn.FrequencyFiltered, nn.SubbandMFCCAndFiltered, nn.LogMel),
            *(nn.PNCC, nn.WarpedMVDR, nn.RastaPLP),
        )
    },
    nn.SpectralSubtraction: Row(nn.SpectralSubtraction, [SPECTRUM, *NOISE], with_noise),
    nn.WienerFilter: Row(nn.WienerFilter, [SPECTRUM, *NOISE], with_noise),
    nn.SNRMask: Row(nn.SNRMask, [SPECTRUM, *NOISE], lambda m, x, *estimate: x * with_noise(m, x, *estimate)),
    nn.PMC: Row(lambda: nn.PMC(log_mel()), MODEL + NOISE, lambda m, *x: m(mixtures(*x[:2]), noise(*x[2:]))),
    nn.VTS: Row(lambda: nn.VTS(log_mel()), [WITH_DELTAS, *MODEL, *NOISE], by_series),
    nn.JUD: Row(lambda: nn.JUD(log_mel()), [WITH_DELTAS, *MODEL, *NOISE], by_series),
    nn.VTSEnhancement: Row(lambda: nn.VTSEnhancement(log_mel()), [WITH_DELTAS, *MODEL, *NOISE, SPECTRUM], by_series),
    nn.BPC: Row(lambda: nn.BPC(log_mel()), [WITH_DELTAS, *MODEL], lambda m, x, *model: m(mixtures(*model), x)),
    nn.MissingData: Row(lambda: nn.MissingData(log_mel()), [WITH_DELTAS, SPECTRUM, *MODEL], with_cells),
    nn.ObservationUncertainty: Row(
        lambda: nn.ObservationUncertainty(log_mel()), [WITH_DELTAS, SPECTRUM, *MODEL], with_cells
    ),
    nn.MaxModel: Row(
        lambda: nn.MaxModel(log_mel()),
        [WITH_DELTAS, *MODEL, *NOISE],
        lambda m, x, *rest: m(mixtures(*rest[:2]), x, lengths(x), noise(*rest[2:])),
    ),
    nn.Imputation: Row(
        lambda: nn.Imputation(log_mel()),
        [SPECTRUM, SPECTRUM, *MODEL],
        lambda m, x, cells, *model: m(mixtures(*model), x, cells.sigmoid()),
    ),
}


class Called(torch.nn.Module):
    """A row's module with its call. It gives all that it computes as one tensor."""

    def __init__(self, row: Row) -> None:
        super().__init__()
        self.module, self.call = row.make(), row.call
        self.graphs = [TRUTHS] if row.truths else []
        if row.clean and not torch.empty(0).is_meta:
            self.module.fit(clean_rows(row.clean))
        self.train(not row.clean)

    def move_to(self, device: torch.device | str) -> Self:
        self.graphs = [graph.to(device) for graph in self.graphs]
        return self.to(device)

    def forward(self, *inputs: Tensor) -> Tensor:
        graphs = [graph.to(inputs[0].device) for graph in self.graphs]
        return torch.cat([part.flatten() for part in floats(self.call(self.module, *inputs, *graphs))])


def floats(result: Any) -> list[Tensor]:
    if isinstance(result, nn.Evidence):
        return [nn.MarginalUnion()(result)]
    if is_dataclass(result):
        result = [getattr(result, field.name) for field in fields(result)]
    parts = result if isinstance(result, list | tuple) else [result]
    return [part for part in parts if isinstance(part, torch.Tensor) and part.is_floating_point()]


def inputs_of(row: Row, dtype: torch.dtype = torch.float32) -> list[Tensor]:
    """Nothing is normalised: each row has an offset of its own."""
    return [
        (torch.randn(shape, dtype=dtype) + torch.randn(shape[-1], dtype=dtype)).requires_grad_() for shape in row.shapes
    ]
