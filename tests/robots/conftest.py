import numpy as np
import pytest

from tests.robots.models import RANDOM


@pytest.fixture(autouse=True)
def seeded():
    RANDOM.bit_generator.state = np.random.default_rng(0).bit_generator.state
