"""Differentiable analytical mechanics in JAX: a system is a Lagrangian, and the rest is derived."""

from . import _startup  # noqa: F401  (first, since it must run before any array is made)

# isort: split
from . import determination, io, orbits, sky, solvers, special
from ._errors import InputError, SolveError
from .fitting import Fit, fit
from .mechanics import Lagrangian, lagrange_brackets, poisson_bracket, poisson_brackets
from .solvers import Event, Path, integrate

__all__ = [
    "Event",
    "Fit",
    "InputError",
    "Lagrangian",
    "Path",
    "SolveError",
    "determination",
    "fit",
    "integrate",
    "io",
    "lagrange_brackets",
    "orbits",
    "poisson_bracket",
    "poisson_brackets",
    "sky",
    "solvers",
    "special",
]
