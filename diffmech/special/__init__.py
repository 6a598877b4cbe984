"""Differentiable special functions."""

from ._laplace import laplace_coefficient
from ._stumpff import stumpff

__all__ = ["laplace_coefficient", "stumpff"]
