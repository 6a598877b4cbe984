"""Files in and out."""

from ._obs80 import read_observations
from ._records import orbit_record

__all__ = ["orbit_record", "read_observations"]
