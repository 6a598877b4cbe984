from ._catalogue import fit_orbits
from ._clones import propagate_clones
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
from ._journey import close_approaches, propagate
from ._observations import Observations
from ._orbit import Orbit
from ._outcome import OrbitFit
from ._predict import predict

__all__ = [
    "Observations",
    "Orbit",
    "OrbitFit",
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
