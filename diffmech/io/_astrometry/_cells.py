"""One row of named values, as ADES has them in any of its layouts."""

import math
import re

from ..._errors import InputError
from ...sky._constants import SECONDS_PER_DAY
from ...sky._time import utc_seconds
from ._obs80_fields import parse_date, parse_dec, parse_ra
from ._rows import Angle, Time

_EMPTY = {"", "nan", "NaN", "NAN", "None", "null", "NULL", "NA", "N/A", "--"}
_DECIMAL_DAY = re.compile(r"\d{4} \d\d \d\d\.\d+")
_DECIMALS = re.compile(r"\.(\d*)")
_SEXAGESIMAL = re.compile(r"[-+]?\d\d?[ :]\d")


class Cells(dict[str, str]):
    """Those that are not empty, by their names in lower case. They are asked for in any case."""

    @classmethod
    def of(cls, names: list[str], values: list[str]) -> "Cells":
        cells = zip(names, map(str.strip, values), strict=False)
        return cls((name, value) for name, value in cells if value not in _EMPTY)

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
            raise InputError(f"{name} is {text!r}: write {kind}, with no unit")
        return value

    def sigma(self, name: str) -> float:
        """NaN if it is absent, or zero, which some programs write for that."""
        return self.number(name, math.nan, least=0) or math.nan

    def time(self) -> Time:
        text = self.text("obsTime")
        if _DECIMAL_DAY.fullmatch(text):
            return parse_date(f"{'':15}{text[:17]:17}")
        midnight, seconds = utc_seconds(text)
        last_digit = (SECONDS_PER_DAY, 60, _last_digit(text))[min(text[:19].count(":"), 2)]
        stated = self.number("precTime", 0.0, least=0) * 1e-6 * SECONDS_PER_DAY
        return Time(midnight, seconds, stated or last_digit)

    def angles(self, ra_name: str, dec_name: str) -> tuple[Angle, Angle]:
        """From degrees, or from hours and degrees with their minutes and seconds."""
        texts = self.text(ra_name), self.text(dec_name)
        if all(map(_SEXAGESIMAL.match, texts)):
            return _sexagesimal(*(text.replace(":", " ") for text in texts))
        ra, dec = self.number(ra_name), self.number(dec_name)
        if not (-180 <= ra <= 360 and abs(dec) <= 90):
            raise InputError(
                f"{ra_name} {ra} and {dec_name} {dec} are not on the sky: give degrees, from 0 to "
                "360 and from -90 to 90"
            )
        # The finer of the two, since a spreadsheet drops the zeros at the end of a number.
        last_digit = min(map(_last_digit, texts))
        ra_digit = self.number("precRA", 0.0, least=0) / 240 or last_digit
        dec_digit = self.number("precDec", 0.0, least=0) / 3600 or last_digit
        return (
            Angle(math.radians(ra % 360), math.radians(ra_digit)),
            Angle(math.radians(dec), math.radians(dec_digit)),
        )


def _last_digit(text: str) -> float:
    decimals = _DECIMALS.search(text)
    return 10.0 ** -len(decimals[1]) if decimals else 1.0


def _sexagesimal(ra: str, dec: str) -> tuple[Angle, Angle]:
    dec = dec if dec[0] in "+-" else f"+{dec}"
    try:
        return parse_ra(ra, 0, len(ra)), parse_dec(dec, 0, len(dec))
    except InputError:
        raise InputError(
            f"{ra!r} and {dec!r} are not a place on the sky: write HH MM SS.ss and +DD MM SS.s, "
            "or both in degrees"
        ) from None
