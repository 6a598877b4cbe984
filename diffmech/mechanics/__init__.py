"""Equations of motion and brackets, derived from a Lagrangian by automatic differentiation."""

from ._brackets import lagrange_brackets, poisson_bracket, poisson_brackets
from ._lagrangian import Lagrangian

__all__ = ["Lagrangian", "lagrange_brackets", "poisson_bracket", "poisson_brackets"]
