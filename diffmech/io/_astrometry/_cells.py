"""One row of named values, as ADES has them in any of its layouts."""

import math
import re

from ..._errors import InputError
from ...sky._constants import SECONDS_PER_DAY
from ...sky._dates import Clock, last_digit
from ...sky._time import utc_clock
from .._text import plain
from ._obs80_fields import parse_dec, parse_ra
from ._rows import Angle

LASTING_NAMES = ("permid", "provid", "artsat")
OBJECT_NAMES = {*LASTING_NAMES, "trksub"}

_EMPTY = {"", "nan", "NaN", "NAN", "None", "null", "NULL", "NA", "N/A", "--"}
_COUNT = re.compile(r"[0-9]++(?:\.[0-9]*)?")
_SEXAGESIMAL = re.compile(r"[-+]?\d\d?[ :hd°]+\d")
_MARKS = re.compile(r"""(?:[\s:hdms°'"′″’”])+""")
_MJD_ZERO = 2400000.5


class Cells(dict[str, str]):
    """Those that are not empty, by their names in lower case. They are asked for in any case."""

    @classmethod
    def of(cls, names: list[str], values: list[str]) -> "Cells":
        cells = zip(names, map(str.strip, values), strict=False)
        return cls((name, plain(x)) for name, x in cells if x not in _EMPTY)

    def text(self, name: str) -> str:
        if name.lower() not in self:
            raise InputError(f"there is no {name}: give it, or remove the row")
        return self[name.lower()]

    def number(self, name: str, default: float | None = None, least: float = -math.inf) -> float:
        if default is not None and name.lower() not in self:
            return default
        text = self.text(name)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and value >= least) or "_" in text:
            kind = "a number" if least < 0 else "a positive number"
            raise InputError(
                f"{name} is {text!r:.40}: write {kind}, with no unit and no thousands marked"
            )
        return value

    def sigma(self, name: str) -> float:
        """NaN if it is absent, or zero, which some programs write for that."""
        return self.number(name, math.nan, least=0) or math.nan

    def time(self) -> Clock:
        if "obstime" not in self and ("jd" in self or "mjd" in self):
            return self._counted("jd", 0.0) if "jd" in self else self._counted("mjd", _MJD_ZERO)
        if _COUNT.fullmatch(self.text("obsTime")):
            return self._counted("obsTime", 0.0)
        clock = utc_clock(self["obstime"])
        stated = self.number("precTime", 0.0, least=0) * 1e-6 * SECONDS_PER_DAY
        return clock._replace(resolution=stated) if stated else clock

    def _counted(self, name: str, zero: float) -> Clock:
        """From days of UTC since the Julian date `zero`."""
        count, text = self.number(name), self.text(name)
        if not (2e6 < count + zero < 3e6 and _COUNT.fullmatch(text)):
            raise InputError(
                f"{name} is {text!r:.40}, a count from an unknown day, as in a spreadsheet: write "
                "dates such as 2024-03-01T22:30:00, or whole Julian dates, or name the column mjd"
            )
        whole, _, decimals = text.partition(".")
        days, part = divmod((zero + 0.5) % 1 + float(f"0.{decimals}"), 1)
        midnight = math.floor(zero + 0.5) + float(whole) + days - 0.5
        return Clock(midnight, part * SECONDS_PER_DAY, last_digit(text) * SECONDS_PER_DAY)

    def angles(self, ra_name: str, dec_name: str) -> tuple[Angle, Angle]:
        """From degrees, or from hours and degrees with their minutes and seconds."""
        texts = self.text(ra_name), self.text(dec_name)
        if all(map(_SEXAGESIMAL.match, texts)):
            return _sexagesimal(*texts)
        if any(map(_SEXAGESIMAL.match, texts)):
            raise InputError(
                f"{ra_name} is {texts[0]!r:.40} and {dec_name} is {texts[1]!r:.40}: write both in "
                "degrees, or both with minutes and seconds"
            )
        ra, dec = self.number(ra_name), self.number(dec_name)
        if not (-180 <= ra <= 360 and abs(dec) <= 90):
            raise InputError(
                f"{ra_name} {ra} and {dec_name} {dec} are not on the sky: give degrees, from 0 to "
                "360 and from -90 to 90"
            )
        # The finer of the two, since a spreadsheet drops the zeros at the end of a number.
        finest = min(map(last_digit, texts))
        ra_digit = self.number("precRA", 0.0, least=0) / 240 or finest
        dec_digit = self.number("precDec", 0.0, least=0) / 3600 or finest
        return (
            Angle(math.radians(ra % 360), math.radians(ra_digit)),
            Angle(math.radians(dec), math.radians(dec_digit)),
        )


def _sexagesimal(ra: str, dec: str) -> tuple[Angle, Angle]:
    sign = "-" if dec[0] == "-" else "+"
    hours, degrees = (_in_columns(x) for x in (ra, dec.lstrip("+-")))
    try:
        if "d" in ra or "°" in ra:  # degrees, which would pass for hours
            raise InputError
        return parse_ra(hours, 0, len(hours)), parse_dec(sign + degrees, 0, len(degrees) + 1)
    except InputError:
        raise InputError(
            f"{ra!r:.40} and {dec!r:.40} are not a place on the sky: write HH MM SS.ss and "
            "+DD MM SS.s, or both in degrees"
        ) from None


def _in_columns(angle: str) -> str:
    """As the 80-column format has it: `5h3m2.5s` is `05 03 02.5`."""
    parts = (part.partition(".") for part in _MARKS.split(angle) if part)
    return " ".join(whole.zfill(2) + point + decimals for whole, point, decimals in parts)
