from ._central import central_motion
from ._cometary import Cometary
from ._delaunay import Delaunay
from ._elements import AbstractElements
from ._equinoctial import Equinoctial
from ._keplerian import Keplerian
from ._lambert import lambert
from ._lambert_theorem import flight_time
from ._laplace_lagrange import laplace_lagrange
from ._n_body import NBody
from ._planetary import PlanetaryEquations
from ._propagate import propagate
from ._restricted import RestrictedThreeBody
from ._results import RESULTS
from ._secular import secular_motion
from ._series import fg_series, kepler_series, lagrange_inversion, parabola_series
from ._two_centres import TwoCentres
from ._wisdom_holman import WisdomHolman

__all__ = [
    "RESULTS",
    "AbstractElements",
    "Cometary",
    "Delaunay",
    "Equinoctial",
    "Keplerian",
    "NBody",
    "PlanetaryEquations",
    "RestrictedThreeBody",
    "TwoCentres",
    "WisdomHolman",
    "central_motion",
    "fg_series",
    "flight_time",
    "kepler_series",
    "lagrange_inversion",
    "lambert",
    "laplace_lagrange",
    "parabola_series",
    "propagate",
    "secular_motion",
]
