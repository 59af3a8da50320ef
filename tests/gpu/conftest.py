import os

import pytest

from tests.gpu.simulator import obstacle, simulated_gpu


@pytest.fixture
def gpu():
    """The simulated GPU. Fixtures of a wider scope are made before it starts, on the CPU."""
    if reason := obstacle():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    with simulated_gpu() as device:
        yield device
