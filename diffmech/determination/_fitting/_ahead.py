"""Compiling the programs that every fit needs side by side, rather than each when it is reached."""

from concurrent.futures import Future

import numpy as np

from ...sky._model import Model
from ...sky._propagation import prepare_to_follow
from .._published import elements_and_derivatives
from .._two_body import along_conics
from ._arc import linearised_optical
from ._measurements import Sightings


def compile_ahead(model: Model) -> list[Future]:
    """Begins them, the slowest first."""
    numbers, vectors, states = np.zeros(1), np.zeros((1, 3)), np.zeros((1, 6))
    return [
        *prepare_to_follow(model),
        along_conics.prepare(states, numbers),
        linearised_optical.prepare(states, vectors, Sightings(numbers, numbers, vectors, vectors)),
        elements_and_derivatives.prepare(states, states),
    ]
