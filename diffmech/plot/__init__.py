"""Figures. They are drawn without pyplot, so they need no screen."""

from ._corner import plot_corner
from ._orbit_fit import plot_fits
from ._system import plot_system

__all__ = ["plot_corner", "plot_fits", "plot_system"]
