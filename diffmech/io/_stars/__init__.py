"""Tables of radial velocities and of companions' positions."""

from ._read import read_measurements

__all__ = ["read_measurements"]
