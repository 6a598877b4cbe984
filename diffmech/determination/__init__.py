"""From observations to an orbit, and from an orbit to predictions."""

from ._bias import BiasTable
from ._catalogue import fit_orbits
from ._clones import Clones, propagate_clones
from ._determine import fit_orbit
from ._first import (
    cauchy_circular_orbits,
    cauchy_orbits,
    distant_orbits,
    lagrange_orbits,
    laplace_orbits,
    parabolic_orbits,
    ranging_orbits,
)
from ._journey import Approach, close_approaches, propagate
from ._observations import Observations
from ._orbit import Orbit
from ._outcome import OrbitFit
from ._predict import Prediction, predict

__all__ = [
    "Approach",
    "BiasTable",
    "Clones",
    "Observations",
    "Orbit",
    "OrbitFit",
    "Prediction",
    "cauchy_circular_orbits",
    "cauchy_orbits",
    "close_approaches",
    "distant_orbits",
    "fit_orbit",
    "fit_orbits",
    "lagrange_orbits",
    "laplace_orbits",
    "parabolic_orbits",
    "predict",
    "propagate",
    "propagate_clones",
    "ranging_orbits",
]
