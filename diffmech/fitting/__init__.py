"""Least squares over any pytree, with a covariance and an honest result."""

from ._fit import Fit, fit
from ._shooting import TrajectoryFit, fit_trajectory

__all__ = ["Fit", "TrajectoryFit", "fit", "fit_trajectory"]
