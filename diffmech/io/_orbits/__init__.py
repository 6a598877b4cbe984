"""Orbits in files: our own records, the MPC's one-line formats, and JPL's SBDB."""

from ._files import read_orbits, stream_orbits, write_orbits
from ._records import orbit_record

__all__ = ["orbit_record", "read_orbits", "stream_orbits", "write_orbits"]
