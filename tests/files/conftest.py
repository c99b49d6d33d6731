import numpy as np
import pytest


@pytest.fixture
def h():
    """5 samples, 3 users, 4 antennas."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(5, 3, 4)) + 1j * rng.normal(size=(5, 3, 4))
