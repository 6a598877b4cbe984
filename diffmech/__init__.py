"""Differentiable analytical mechanics in JAX: a system is a Lagrangian, and the rest is derived."""

from . import _startup  # first, since it must run before any array is made

# isort: split
import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import fitting, mechanics, orbits, solvers, special
from ._errors import InputError, SolveError
from .fitting import Fit, fit
from .mechanics import Hamiltonian, Lagrangian, lagrange_brackets, poisson_bracket, poisson_brackets
from .solvers import Event, Impact, Impulses, Path, VariationOfConstants, ensemble, integrate

if TYPE_CHECKING:
    from . import determination, io, plot, sky, stars, systems

__all__ = [
    "Event",
    "Fit",
    "Hamiltonian",
    "Impact",
    "Impulses",
    "InputError",
    "Lagrangian",
    "Path",
    "SolveError",
    "VariationOfConstants",
    "ensemble",
    "fit",
    "fitting",
    "integrate",
    "lagrange_brackets",
    "mechanics",
    "orbits",
    "poisson_bracket",
    "poisson_brackets",
    "solvers",
    "special",
]


def __getattr__(name: str) -> ModuleType:
    """The packages that not every program needs are imported when they are first used."""
    if name in ("determination", "io", "plot", "sky", "stars", "systems"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
