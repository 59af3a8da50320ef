"""One table of every public module in ``nn``, and the same checks for all of them."""

import io
from dataclasses import dataclass, fields, is_dataclass

import pytest
import torch

from tests.helpers import assert_close
from union_torch import Graph, nn
from union_torch.decoding import Lexicon, transcript, word_loop

LEXICON = Lexicon(["a"], 2, 1)
CLASSES, SIZES, CHANNELS = LEXICON.num_columns, [2, 1, 3], 6
ROWS = (2, 5)
SCORES, FEATURES, WAVEFORMS = (*ROWS, CLASSES, 3), (*ROWS, sum(SIZES)), (2, 900)
SPECTRUM, WITH_DELTAS = (*ROWS, CHANNELS), (*ROWS, 2 * CHANNELS)
MODEL = [(CLASSES, 2, 2 * CHANNELS)] * 2
NOISE = [(2, CHANNELS), (2, 2 * CHANNELS)]


@dataclass
class Row:
    """How to build a module with its defaults, the shapes of its inputs, and how to call it with them."""

    make: object
    shapes: list
    call: object = lambda module, *inputs: module(*inputs)
    clean: tuple | None = None  # The shape of what it is fitted to.
    half: bool = False  # Whether it has layers of torch's own, which autocast runs in half precision.


def lengths(like):
    return torch.tensor([like.shape[1], like.shape[1] - 1], device=like.device)


def targets(like):
    return torch.arange(like.shape[1], device=like.device).expand(2, -1) % CLASSES


def log_mel():
    return nn.LogMel(channels=CHANNELS, bands=2)


def mixtures(means, spreads):
    return nn.Mixtures(means, spreads.tanh(), torch.full_like(means[..., :1], -0.7), [CHANNELS // 2] * 4)


def noise(mean, spread):
    return nn.NoiseEstimate(mean, spread.sigmoid(), mean[:, None])


TRUTHS = Graph.stack([transcript(LEXICON, ["a"])] * 2)


def with_truths(module, scores):
    return module(scores, TRUTHS.to(scores.device), lengths(scores))


def with_targets(module, scores):
    return module(scores, targets(scores), lengths(scores))


def with_noise(module, spectrum, *estimate):
    return module(spectrum, noise(*estimate))


def by_series(module, features, *rest):
    return module(mixtures(*rest[:2]), noise(*rest[2:4]), features, lengths(features), *rest[4:])


def with_cells(module, features, cells, *model):
    return module(mixtures(*model), features, lengths(features), cells.sigmoid())


TABLE = {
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
        lambda: nn.MultiStreamHead([torch.nn.Linear(size, 4) for size in SIZES], SIZES), [FEATURES], half=True
    ),
    nn.RandomFaults: Row(nn.RandomFaults, [(9, *FEATURES)]),
    nn.StreamDropout: Row(nn.StreamDropout, [(9, *SCORES)]),
    nn.DiagonalGMM: Row(lambda: nn.DiagonalGMM(3, 2, SIZES), [FEATURES]),
    nn.PhoneNetwork: Row(
        lambda: nn.PhoneNetwork(3, 8, 2, 16, 1), [(2, 7, 8)], lambda m, x: m(x, lengths(x)), half=True
    ),
    nn.UnionLoss: Row(nn.UnionLoss, [SCORES], lambda module, scores: module(scores, targets(scores))),
    nn.FrameCrossEntropy: Row(nn.FrameCrossEntropy, [SCORES[:3]], with_targets),
    nn.SequenceLoss: Row(nn.SequenceLoss, [SCORES[:3]], with_truths),
    nn.MMILoss: Row(lambda: nn.MMILoss(word_loop(LEXICON)), [SCORES[:3]], with_truths),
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
BASES = {nn.UnionLayer: "_combine", nn.FeatureExtractor: "extract", nn.BandCepstra: "compress"}
every_module = pytest.mark.parametrize("row", TABLE.values(), ids=[kind.__name__ for kind in TABLE])


class Called(torch.nn.Module):
    """A row's module with its call. It gives all that it computes as one tensor."""

    def __init__(self, row):
        super().__init__()
        self.module, self.call = row.make(), row.call
        if row.clean and not torch.empty(0).is_meta:
            self.module.fit(torch.randn(row.clean))
        self.train(not row.clean)

    def forward(self, *inputs):
        return torch.cat([part.flatten() for part in floats(self.call(self.module, *inputs))])


def floats(result):
    if isinstance(result, nn.Evidence):
        return [nn.MarginalUnion()(result)]
    if is_dataclass(result):
        result = [getattr(result, field.name) for field in fields(result)]
    parts = result if isinstance(result, list | tuple) else [result]
    return [part for part in parts if isinstance(part, torch.Tensor) and part.is_floating_point()]


def inputs_of(row, dtype=torch.float32):
    """Nothing is normalised: each row has an offset of its own."""
    return [
        (torch.randn(shape, dtype=dtype) + torch.randn(shape[-1], dtype=dtype)).requires_grad_() for shape in row.shapes
    ]


def seeded(function, *arguments):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        return function(*arguments)


def test_the_table_has_every_public_module():
    public = {kind for name in nn.__all__ if issubclass(kind := getattr(nn, name), torch.nn.Module)}
    assert public == TABLE.keys() | BASES.keys()
    assert all(type(row.make()) is kind for kind, row in TABLE.items())
    for base, method in BASES.items():  # These cannot run alone.
        assert "NotImplementedError" in getattr(base, method).__code__.co_names


@every_module
def test_gradcheck_of_inputs_and_parameters(row):
    module, inputs = Called(row).double(), inputs_of(row, torch.float64)

    def function(*_):  # gradcheck moves the inputs and the parameters in place.
        return seeded(module, *inputs)

    assert torch.autograd.grad(function().sum(), inputs[0])[0].any()
    assert torch.autograd.gradcheck(function, (*inputs, *module.parameters()), atol=1e-7, rtol=1e-4, fast_mode=True)


@every_module
def test_it_compiles_to_one_graph(row):
    torch.compiler.reset()
    module, inputs = Called(row), inputs_of(row)
    found, expected = (
        seeded(function, *inputs) for function in (torch.compile(module, backend="aot_eager", fullgraph=True), module)
    )
    assert_close(found, expected)
    weights = torch.randn_like(found)
    assert_close(*(torch.autograd.grad(result, inputs[0], weights)[0] for result in (found, expected)), 1e-3)


@every_module
def test_autocast_costs_no_precision(row):
    module, inputs = Called(row), inputs_of(row)
    expected = seeded(module, *inputs)
    with torch.autocast("cpu", torch.bfloat16):
        found = seeded(module, *inputs)
    assert_close(found, expected, 0.1 if row.half else 1e-4)
    assert torch.autograd.grad(found.sum(), inputs[0])[0].isfinite().all()


@every_module
def test_it_builds_and_runs_on_the_meta_device(row):
    with torch.device("meta"):
        module = Called(row)
        found = module(*inputs_of(row))
    assert found.is_meta
    assert all(tensor.is_meta for tensor in (*module.parameters(), *module.buffers()))
    assert found.shape == Called(row)(*inputs_of(row)).shape


@every_module
def test_a_state_dict_brings_it_back(row):
    """Also into a module that was built on the meta device, if there is any state to load."""
    module, inputs, file = Called(row), inputs_of(row), io.BytesIO()
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    torch.save(module.state_dict(), file)
    with torch.device("meta"):
        blank = Called(row)
    others = [Called(row), blank.to_empty(device="cpu")] if module.state_dict() else [Called(row)]
    for other in others:
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert torch.equal(seeded(other, *inputs), seeded(module, *inputs))
