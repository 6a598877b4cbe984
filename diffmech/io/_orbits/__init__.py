"""Orbits in files: our own records, plain elements, and other programs' formats."""

from ._files import read_orbits, stream_orbits
from ._records import orbit_record
from ._writing import write_orbits

__all__ = ["orbit_record", "read_orbits", "stream_orbits", "write_orbits"]
