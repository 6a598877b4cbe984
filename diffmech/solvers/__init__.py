"""Time stepping. Every solver is a diffrax solver, and any diffrax solver is accepted."""

from ._chaos import lyapunov_exponents, poincare_section
from ._composition import Composition
from ._discrete import DiscreteLagrangian, Rattle
from ._ensemble import ensemble
from ._events import Event, Impact, Impulses
from ._gauss_radau import GaussRadau
from ._integrate import integrate
from ._path import Path
from ._periodic import PeriodicOrbit, periodic_orbit
from ._taylor import Taylor
from ._term import as_term
from ._variation import VariationOfConstants, VariedPath
from ._variational import Variational

__all__ = [
    "Composition",
    "DiscreteLagrangian",
    "Event",
    "GaussRadau",
    "Impact",
    "Impulses",
    "Path",
    "PeriodicOrbit",
    "Rattle",
    "Taylor",
    "VariationOfConstants",
    "Variational",
    "VariedPath",
    "as_term",
    "ensemble",
    "integrate",
    "lyapunov_exponents",
    "periodic_orbit",
    "poincare_section",
]
