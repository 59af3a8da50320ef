"""The same checks for every public module in ``nn``."""

import io

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn
from union_torch.doctor.modules import TABLE, Called, inputs_of

BASES = {nn.UnionLayer: "_combine", nn.FeatureExtractor: "extract", nn.BandCepstra: "compress"}
every_module = pytest.mark.parametrize("row", TABLE.values(), ids=[kind.__name__ for kind in TABLE])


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
