"""Least squares over any pytree, with a covariance and an honest result."""

from ._fit import Fit, fit

__all__ = ["Fit", "fit"]
