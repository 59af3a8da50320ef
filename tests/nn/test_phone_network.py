import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn


@pytest.fixture(params=[True, False], ids=["union", "product"])
def network(request):
    return nn.PhoneNetwork(5, 16, 2, 32, 6, request.param).eval()


def test_neither_gain_nor_padding_nor_other_items_change_the_output(network):
    spectra, lengths = 3 * torch.randn(4, 50, 16), torch.tensor([50, 31, 8, 1])
    together = network(spectra, lengths)
    for item, length in enumerate(lengths):
        assert_close(together[item, :length], network(spectra[None, item, :length] + 9, length[None])[0], 1e-3)


def test_an_output_depends_only_on_the_seconds_around_it(network):
    spectra, lengths = 3 * torch.randn(1, 400, 16), torch.tensor([400])
    changed = spectra + 5 * torch.randn_like(spectra).index_fill(1, torch.arange(250 - 188, 250 + 82), 0)
    assert_close(network(changed, lengths)[0, 250], network(spectra, lengths)[0, 250])


def test_the_union_ignores_a_band_that_calls_itself_corrupt():
    network, local = nn.PhoneNetwork(5, 16, 2, 32, 1), torch.randn(1, 4, 128)
    with torch.no_grad():
        network.trust.weight.zero_()
        network.trust.bias.copy_(torch.tensor([0.0, -30.0]))
    other = torch.cat([local[..., :64], 5 * torch.randn(1, 4, 64)], -1)
    assert_close(network._unite(other), network._unite(local), 1e-3)
    assert not torch.allclose(network._unite(other.flip(-1)), network._unite(local), atol=0.1)
