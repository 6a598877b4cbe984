"""Figures. They are drawn without pyplot, so they need no screen."""

from ._orbit_fit import plot_fits

__all__ = ["plot_fits"]
