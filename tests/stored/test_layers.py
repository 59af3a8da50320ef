"""Release 0bbd24c stored the files in ``layers_0bbd24c``. Never make them again: migrate them."""

import io
import lzma
import pickle
from pathlib import Path

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn
from union_torch.doctor.modules import TABLE, Called

FOLDER = Path(__file__).parent / "layers_0bbd24c"
AUDIO = Path(__file__).parents[1] / "systems" / "format_1" / "noisy.flac"
LAYERS = torch.load(io.BytesIO(lzma.decompress((FOLDER / "state_dicts.pt.xz").read_bytes())))


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads(lzma.decompress((FOLDER / "objects.pickle.xz").read_bytes()))


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_gives_what_it_gave_from_its_state_dict_and_from_its_pickle(name, pickled):
    stored, layer = LAYERS[name], Called(TABLE[getattr(nn, name)]).eval()
    layer.module.load_state_dict(stored["state"])
    # A repair's model is converted, and the last test says how well. Its pickle must give what its state_dict does.
    expected = layer(*stored["inputs"]) if name == "StreamRepair" else stored["output"]
    assert_close(layer(*stored["inputs"]), expected, 1e-3)
    layer.module = pickled["layers"][name]
    assert type(layer.module) is getattr(nn, name)
    assert_close(layer(*stored["inputs"]), expected, 1e-3)


def test_pickled_pipelines_give_what_they_gave(pickled):
    for pipeline, expected in zip(pickled["pipelines"], pickled["results"], strict=True):
        (result,) = pipeline.run([AUDIO])
        assert result.score == pytest.approx(expected.score, rel=1e-4, abs=1e-3)
        assert getattr(result, "text", None) == getattr(expected, "text", None)
        assert getattr(result, "speaker", None) == getattr(expected, "speaker", None)
    digits = pickled["pipelines"][0].model
    assert digits.config == pickled["config"]
    assert digits.recognize(AUDIO, grammar=pickled["grammar"], reject=False).tags == ("middle",)
    assert digits.align(AUDIO, "nine two four").text == pickled["alignment"].text


def test_pickled_results_keep_their_fields_and_a_causal_layer_goes_on_from_its_state(pickled):
    layer, scores, first, second = pickled["causal"]
    assert_close(layer.with_trust(scores, state=first.state).scores, second.scores)
    assert isinstance(pickled["mean"], nn.Restored)
    assert (pickled["mean"].values.shape, pickled["mean"].trust.shape) == ((2, 5, 3), (2, 5, 4))


def test_a_repair_of_diagonal_gaussians_repairs_as_well_as_it_did():
    """The inputs are clean, and then with one stream dead, noisy and stale."""
    stored = torch.load(io.BytesIO(lzma.decompress((FOLDER / "repair.pt.xz").read_bytes())), weights_only=False)
    repair, causal = nn.StreamRepair([2, 3, 1, 3]), stored["layer"]
    repair.load_state_dict(stored["state"])
    assert (causal.window, causal.causal, len(repair.mixture.means)) == (9, True, 48)
    torch.testing.assert_close(causal.state_dict(), repair.state_dict())
    found, before = (
        (rows - stored["clean"]).abs().mean((1, 2)) for rows in (repair(stored["inputs"]), stored["outputs"])
    )
    assert (found < 1.1 * before + 0.002).all()
    with pytest.raises(RuntimeError, match="4 streams of 9 features"):
        nn.StreamRepair([3, 3, 3]).load_state_dict(stored["state"])
