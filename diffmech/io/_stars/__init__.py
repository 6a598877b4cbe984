"""Tables of radial velocities and of companions' positions."""

from ._read import read_measurements
from ._record import companion_record

__all__ = ["companion_record", "read_measurements"]
