import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def accuracy(name):
    assert len((EXAMPLES / name).read_text().splitlines()) < 60
    return runpy.run_path(str(EXAMPLES / name))["accuracy"]


def test_ctc_loop():
    assert min(accuracy("ctc_loop.py").values()) >= 85


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("name", ["sensor_fusion.py", "lightning_module.py"])
def test_the_union_survives_a_failed_stream(name):
    found = accuracy(name)
    assert found["union"] > max(90, found["product"] + 30)
