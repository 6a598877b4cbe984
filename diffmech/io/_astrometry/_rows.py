"""What one record says, whatever the format that it is written in."""

import functools
import math
from typing import NamedTuple

from ...sky._dates import Clock
from ...sky._sites import site_position, site_problem
from .._designations import Designation

Vector = tuple[float, float, float]

NOWHERE = (0.0, 0.0, 0.0)
DELETED = "deleted or replaced by the MPC"
OFFSET = "an offset from a planet, not a position on the sky"
SURFACE = "a radar delay to the surface, not to the centre of mass"

# What the MPC adds for V. Comets' N and T are not in that system.
_BANDS = {"V": 0.0, "v": 0.0, "U": -1.3, "B": -0.8, "R": 0.4, "C": 0.4, "W": 0.4, "I": 0.8}
_BANDS |= {"u": -2.5, "g": -0.28, "r": 0.23, "i": 0.39, "z": 0.37, "y": 0.36, "w": 0.16}
_BANDS |= {"Lu": -1.887, "Lg": -0.372, "Lr": 0.16, "Li": 0.315, "Lz": 0.306, "Ly": 0.315}
_BANDS |= {"Y": 0.7, "J": 1.2, "H": 1.4, "K": 1.7, "L": 0.2, "G": 0.28, "c": -0.05, "o": 0.33}


class Angle(NamedTuple):
    """An angle and the unit of its last written digit, both in radians."""

    value: float
    resolution: float


class Position(NamedTuple):
    """On the sky. The observer is at the geocentre plus `fixed` plus `celestial`."""

    time: Clock
    ra: Angle
    dec: Angle
    site: str
    fixed: Vector
    celestial: Vector
    technique: str
    catalogue: str
    magnitude: float
    errors: tuple[float, float, float, float] = (math.nan, math.nan, 0.0, math.nan)
    """In RA cos(dec) and in dec, in radians; their correlation; and in time, in seconds."""


class Echo(NamedTuple):
    """A delay in seconds, or a Doppler shift in hertz."""

    time: Clock
    is_doppler: bool
    value: float
    sigma: float
    frequency: float
    transmitter: str
    receiver: str


class Record(NamedTuple):
    """A measurement, or the reason why a line gives none."""

    source: str
    line: int
    designation: Designation
    content: Position | Echo | str


@functools.lru_cache(maxsize=4096)
def fixed_site(code: str) -> Vector | str:
    """The Earth-fixed position, or the reason why there is none."""
    if problem := site_problem(code):
        return problem
    x, y, z = site_position(code).tolist()
    return x, y, z


def usable(echo: Echo, from_centre: bool) -> Echo | str:
    """The echo, or the reason why it cannot be fitted."""
    if problem := site_problem(echo.transmitter) or site_problem(echo.receiver):
        return problem
    if not echo.sigma > 0:
        return "a radar measurement without its uncertainty"
    if echo.is_doppler and not echo.frequency > 0:
        return "a Doppler shift without the transmitter's frequency"
    return echo if from_centre or echo.is_doppler else SURFACE


def visual_magnitude(text: str, band: str) -> float:
    """NaN if it cannot be told: the orbit does not depend on it."""
    if len(band) == 2 and band not in _BANDS and band[1].isalpha():
        band = band[1] if band[0] in "SPA" else band[0]  # as in Sr and Ao, or in Rc and Vj
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value + _BANDS.get(band, math.nan) if value and abs(value) < 40 else math.nan
