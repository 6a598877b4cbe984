import pytest

from diffmech.io import read_observations


@pytest.fixture
def read(write):
    def read(*lines):
        (observations,) = read_observations(write(*lines))
        return observations

    return read
