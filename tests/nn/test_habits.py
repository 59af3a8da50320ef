"""What a user of torch.nn expects of every union layer."""

import math

import numpy as np
import pytest
import torch

from union_torch import nn

MAKERS = {
    "product": nn.Product,
    "conditional": lambda **settings: nn.ConditionalUnion(2, **settings),
    "posterior": lambda **settings: nn.PosteriorUnion(2, **settings),
    "multi-band": lambda **settings: nn.MultiBand([0.5, 1, 2], **settings),
    "full-combination": nn.FullCombination,
    "marginal": nn.MarginalUnion,
    "learned": lambda **settings: nn.LearnedUnion(3, **settings),
    "adaptive": nn.AdaptiveUnion,
    "monitored": nn.MonitoredUnion,
}
every_layer = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@every_layer
def test_a_list_of_streams_and_any_axis(make):
    scores = 3 * torch.randn(2, 7, 5, 3)
    expected = make()(scores)
    torch.testing.assert_close(make()(list(scores.unbind(-1))), expected)
    for dim in (0, 1, -2):
        torch.testing.assert_close(make(dim=dim)(scores.movedim(-1, dim)), expected)
        torch.testing.assert_close(make(dim=dim)(scores.unbind(-1)), expected)
    for bad, message in (
        ([], "one or more tensors"),
        ([scores[0], scores[0, 1:]], "of one shape"),
        (scores[0, 0], "dim is 2"),
    ):
        with pytest.raises(ValueError, match=message):
            make(dim=2)(bad)
    with pytest.raises(ValueError, match=r"give \(batch, 1, streams\)"):
        make()(scores, torch.ones(2, 3, dtype=torch.bool))


@pytest.mark.parametrize("shape", [(0, 7, 5, 3), (2, 0, 5, 3), (0, 5, 3)])
@every_layer
def test_empty_batches(make, shape):
    scores = torch.zeros(shape, requires_grad=True)
    for mask in (None, torch.ones(3, dtype=torch.bool)):
        result = make()(scores, mask)
        assert result.shape == shape[:-1]
        assert torch.autograd.grad(result.sum(), scores)[0].shape == shape


@pytest.mark.parametrize("classes", [slice(None), 2], ids=["a whole stream", "one score"])
@every_layer
def test_a_nan_spoils_no_other_frame(make, classes):
    clean = 3 * torch.randn(2, 200, 5, 1) + torch.randn(2, 200, 5, 3)
    scores, others = clean.clone(), torch.arange(200) != 4
    scores[0, 4, classes, 1] = math.nan
    result = make()(scores.requires_grad_())[:, others]
    torch.testing.assert_close(result.softmax(-1), make()(clean)[:, others].softmax(-1), atol=0.1, rtol=0)
    assert torch.autograd.grad(result.sum(), scores)[0][:, others].isfinite().all()


class WithMaskAndLengths(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, scores, mask, lengths):
        return (self.layer(scores, mask, lengths=lengths),)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.StreamRepair([2] * 3, 8).fit(torch.randn(200, 6) + torch.randn(200, 1)),
        lambda: nn.MultiStreamHead([torch.nn.Linear(2, 4) for _ in range(3)], [2] * 3),
        nn.UnionMean,
        nn.StreamDropout,
        nn.RandomFaults,
    ],
)
def test_what_surrounds_a_union_exports_with_a_dynamic_batch(make, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    module, example, rows = make().eval(), (torch.randn(3, 4, 6),), 2 * torch.randn(9, 4, 6)
    program = torch.export.export(module, example, dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(program.module()(rows), module(rows))
    torch.onnx.export(module, example, tmp_path / "a.onnx", input_names=["x"], dynamic_axes={"x": [0]}, dynamo=False)
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    (found,) = session.run(None, {session.get_inputs()[0].name: rows.numpy()})
    np.testing.assert_allclose(found, module(rows).detach(), atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "dynamo"), [*((name, False) for name in MAKERS), ("posterior", True), ("monitored", True)]
)
def test_onnx_with_dynamic_batch_and_frames(name, dynamo, tmp_path):
    """The newer exporter is slow, so it takes two layers, which between them use most of the code."""
    onnxruntime = pytest.importorskip("onnxruntime")

    def inputs(batch, frames):
        return (
            3 * torch.randn(batch, frames, 5, 3),
            torch.rand(batch, frames, 3) < 0.8,
            torch.randint(1, frames + 1, (batch,)),
        )

    names, axes = ["scores", "mask", "lengths"], [{0: "batch", 1: "frames"}] * 2 + [{0: "batch"}]
    dynamic = {"dynamic_shapes": axes} if dynamo else {"dynamic_axes": dict(zip(names, axes, strict=True))}
    model = WithMaskAndLengths(MAKERS[name]()).eval()
    torch.onnx.export(model, inputs(2, 7), tmp_path / "union.onnx", input_names=names, dynamo=dynamo, **dynamic)
    session = onnxruntime.InferenceSession(tmp_path / "union.onnx")
    for shape in ((1, 1), (3, 130)):
        given = dict(zip(names, inputs(*shape), strict=True))
        found = session.run(None, {item.name: given[item.name].numpy() for item in session.get_inputs()})
        for theirs, ours in zip(found, model(*given.values()), strict=True):
            np.testing.assert_allclose(theirs, ours.detach(), atol=2e-3, rtol=1e-3)
