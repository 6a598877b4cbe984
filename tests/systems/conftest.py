import numpy as np
import pytest


@pytest.fixture
def order():
    """The order of convergence, from the errors on grids that are each twice as fine."""
    return lambda errors: np.log2(np.abs(errors[-2] / errors[-1]))
