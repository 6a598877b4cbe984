"""From observations to an orbit."""

from ._determine import OrbitFit, fit_orbit
from ._gauss import gauss_orbits
from ._observations import Observations
from ._orbit import Orbit

__all__ = ["Observations", "Orbit", "OrbitFit", "fit_orbit", "gauss_orbits"]
