"""The numbers in an 80-column record: date, position on the sky, position of the observer."""

import math
import re

from ..._errors import InputError
from ...sky._constants import AU_KM, SECONDS_PER_DAY
from ...sky._dates import Clock, midnight_of
from ...sky._sites import geodetic_position
from ._rows import Angle, Vector

_TWO = r"([ 0-9][0-9])"
_DECIMALS = r"(\.[0-9]*)?"
_MINUTES_AND_SECONDS = rf" {_TWO}(?: {_TWO})?{_DECIMALS} *"
_DATE = re.compile(rf"([0-9]{{4}}) {_TWO} {_TWO}{_DECIMALS} *")
_RA = re.compile(rf"(-[1-9]|[ 0-9][0-9]){_MINUTES_AND_SECONDS}")
_DEC = re.compile(rf"[-+]{_TWO}{_MINUTES_AND_SECONDS}")
_NUMBER = r"([0-9]+\.?[0-9]*|\.[0-9]+)"
_SPACECRAFT = re.compile("([12])" + 3 * rf" *([-+]) *{_NUMBER}" + " *")
_ROVER = re.compile("1" + 3 * rf" +([-+]?) *{_NUMBER}" + " *")


def parse_date(line: str) -> Clock:
    """The fraction is of 86400 s, also on a day that ends with a leap second."""
    match = _DATE.fullmatch(line, 15, 32)
    try:
        if match:
            midnight = midnight_of(int(match[1]), int(match[2]), int(match[3]))
            decimals = match[4] or "."
            seconds = float("0" + decimals) * SECONDS_PER_DAY
            return Clock(midnight, seconds, 10.0 ** (1 - len(decimals)) * SECONDS_PER_DAY)
    except ValueError:
        pass
    raise InputError(
        f"{line[15:32].rstrip()!r} in columns 16-32 is not a date: write YYYY MM DD.ddddd, in UTC"
    )


def parse_ra(line: str, start: int = 32, end: int = 44) -> Angle:
    """The right ascension. Negative hours count back from 24 h: `-1 50` is `23 50`."""
    match = _RA.fullmatch(line, start, end)
    hours = _sexagesimal(match) if match else None
    if hours is None or hours[0] > 24:
        raise InputError(
            f"{line[32:44].rstrip()!r} in columns 33-44 is not a right ascension: write "
            "HH MM SS.sss, with hours from 00 to 23, and minutes and seconds below 60"
        )
    return Angle(math.radians(15 * (hours[0] % 24)), math.radians(15 * hours[1]))


def parse_dec(line: str, start: int = 44, end: int = 56) -> Angle:
    """The declination."""
    match = _DEC.fullmatch(line, start, end)
    degrees = _sexagesimal(match) if match else None
    if degrees is None or degrees[0] > 90:
        raise InputError(
            f"{line[44:56].rstrip()!r} in columns 45-56 is not a declination: write +DD MM SS.ss "
            "or -DD MM SS.ss, within 90 degrees, with minutes and seconds below 60"
        )
    sign = -1 if line[start] == "-" else 1
    return Angle(sign * math.radians(degrees[0]), math.radians(degrees[1]))


def parse_spacecraft(line: str) -> Vector:
    """The geocentric ICRF position in au on the second line of a satellite's record."""
    match = _SPACECRAFT.fullmatch(line, 32, 71)
    if match is None:
        raise InputError(
            "cannot read the spacecraft's position: write 1 (km) or 2 (au) in column 33, then x, y "
            "and z, each with its sign, from columns 35, 47 and 59"
        )
    x, y, z = _signed(match.groups()[1:])
    unit = AU_KM if match[1] == "1" else 1.0
    return x / unit, y / unit, z / unit


def parse_rover(line: str) -> Vector:
    """The Earth-fixed position in au on the second line of a roving observer's record."""
    if match := _ROVER.fullmatch(line, 32, 71):
        longitude, latitude, height = _signed(match.groups())
        if -180 <= longitude <= 360 and abs(latitude) <= 90 and -1e4 < height < 1e5:
            x, y, z = geodetic_position(math.radians(longitude), math.radians(latitude), height)
            return x, y, z
    raise InputError(
        "cannot read the roving observer's place: write 1 in column 33, then east longitude "
        "(columns 35-44) and latitude (46-55) in degrees, and altitude (57-61) in metres"
    )


def _sexagesimal(match: re.Match[str]) -> tuple[float, float] | None:
    """The value and its last digit's unit. A carry that rounding left undone (60.0 s) is done."""
    whole, minutes, seconds, decimals = match.groups()
    decimals = decimals or "."
    last_digit = 10.0 ** (1 - len(decimals))
    if int(minutes) >= 60:
        return None
    if seconds is None:
        return int(whole) + float(minutes + decimals) / 60, last_digit / 60
    if float(seconds + decimals) > 60:
        return None
    return int(whole) + int(minutes) / 60 + float(seconds + decimals) / 3600, last_digit / 3600


def _signed(groups: tuple[str, ...]) -> list[float]:
    return [float(sign + digits) for sign, digits in zip(groups[::2], groups[1::2], strict=True)]
