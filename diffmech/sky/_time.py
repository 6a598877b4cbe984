"""From the time on an observer's clock to TDB.

A UTC time is a two-part Julian date in ERFA's convention: a day with a leap second is 86401 s
long, and its fraction is of that length. Before 1962 the time is Universal Time. ERFA is called
through `erfa.ufunc`, which returns a status where the wrappers would warn of a "dubious year".
"""

import datetime
import functools
import re

import astropy_iers_data
import erfa
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diffmech._errors import InputError
from diffmech.sky._constants import J2000, SECONDS_PER_DAY
from diffmech.sky._delta_t import historical_delta_t

UTC_START = 2437665.5
"""1962 January 1, from which clock times are UTC and the IERS tabulates the Earth's rotation."""

_ISO = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?(?:Z|\+00:?00| ?UTC)?",
    re.ASCII | re.IGNORECASE,
)


def utc_to_tdb(jd1: ArrayLike, jd2: ArrayLike) -> NDArray[np.float64]:
    """TDB days since J2000 at the geocentre. Future dates keep the last leap second."""
    tt = utc_to_tt(jd1, jd2)
    return tt + erfa.ufunc.dtdb(J2000, tt, 0.0, 0.0, 0.0, 0.0) / SECONDS_PER_DAY


def utc_to_tt(jd1: ArrayLike, jd2: ArrayLike) -> NDArray[np.float64]:
    """TT days since J2000."""
    _load_leap_seconds()
    jd1, jd2 = np.asarray(jd1, dtype=float), np.asarray(jd2, dtype=float)
    if not np.all(np.abs(jd1 + jd2 - 5e6) <= 5e6):
        raise InputError("a time is not a Julian date: give finite values, such as 2460000.5")
    days = _since_j2000(jd1, jd2)
    universal = days + historical_delta_t(2000 + days / 365.25) / SECONDS_PER_DAY
    tai1, tai2, _ = erfa.ufunc.utctai(jd1, jd2)
    atomic = _since_j2000(tai1, tai2) + erfa.TTMTAI / SECONDS_PER_DAY
    return np.where(is_before_utc(jd1, jd2), universal, atomic)


def is_before_utc(jd1: ArrayLike, jd2: ArrayLike) -> NDArray[np.bool_]:
    """Whether a clock time is Universal Time rather than UTC."""
    return _since_j2000(jd1, jd2) < UTC_START - J2000


def tai_minus_utc(midnight: ArrayLike, fraction: float = 0.0) -> NDArray[np.float64]:
    """TAI − UTC in seconds on the day that starts at the Julian date `midnight`."""
    _load_leap_seconds()
    year, month, day, _, _ = erfa.ufunc.jd2cal(midnight, 0.0)
    return erfa.ufunc.dat(year, month, day, fraction)[0]


def day_length(midnight: ArrayLike) -> NDArray[np.float64]:
    """The seconds in a UTC day: 86400, plus the leap or the smaller step that ends it.

    A time `s` seconds after `midnight` is the two-part date `(midnight, s / day_length(midnight))`.
    """
    without_step = 2 * tai_minus_utc(midnight, 0.5) - tai_minus_utc(midnight)
    step = np.round(tai_minus_utc(np.add(midnight, 1.0)) - without_step, 9)
    return SECONDS_PER_DAY + np.where(is_before_utc(midnight, 0.0), 0.0, step)


def midnight_of(year: int, month: int, day: int) -> float:
    """The Julian date at which a Gregorian day starts; `ValueError` if there is no such day."""
    return datetime.date(year, month, day).toordinal() + 1721424.5


def parse_utc(text: str) -> tuple[float, float]:
    """The two-part Julian date of an ISO date such as `2016-12-31T23:59:60`."""
    midnight, seconds = utc_seconds(text)
    return midnight, seconds / _length_of_day(midnight)


def utc_seconds(text: str) -> tuple[float, float]:
    """The Julian date of the midnight before an ISO time, and the seconds since."""
    remedy = "write it as 2024-03-01 or 2024-03-01T22:30:00, in UTC"
    match = _ISO.fullmatch(text.strip())
    if match is None:
        raise InputError(f"cannot read the time {text!r}: {remedy}")
    year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
    second = float(match[6] or 0)
    try:
        midnight = midnight_of(year, month, day)
    except ValueError:
        raise InputError(f"the date in {text!r} is not in the calendar: {remedy}") from None
    length = _length_of_day(midnight)
    seconds = 3600 * hour + 60 * minute + second
    if hour > 23 or minute > 59 or (second >= 60 and (hour, minute) != (23, 59)):
        raise InputError(f"the time of day in {text!r} is not on the clock: {remedy}")
    if seconds >= length:
        raise InputError(
            f"{text!r} is past the end of that day, which has {length:.10g} seconds: "
            "only a leap second is numbered 60, so check the date"
        )
    return midnight, seconds


def tdb_to_utc(tdb: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The inverse of `utc_to_tdb`: the midnight before, and the fraction of the day."""
    days = np.asarray(tdb, dtype=float)
    for _ in range(3):
        days = days + np.subtract(tdb, utc_to_tdb(J2000, days))
    start = np.floor(days + 0.5) - 0.5
    return J2000 + start, days - start


def format_utc(tdb: ArrayLike) -> list[str]:
    """ISO times to the millisecond."""
    midnights, fractions = tdb_to_utc(np.atleast_1d(tdb))
    lengths = day_length(midnights)
    texts = []
    for midnight, count, length in zip(
        midnights, np.round(fractions * lengths * 1000), lengths, strict=True
    ):
        midnight, count = (midnight + 1, 0) if count >= 1000 * length else (midnight, int(count))
        minutes = min(count // 60000, 1439)  # the last can have a leap second
        clock = f"{minutes // 60:02}:{minutes % 60:02}:{(count - 60000 * minutes) / 1000:06.3f}"
        texts.append(f"{date_of(midnight)}T{clock}")
    return texts


def date_of(jd: float) -> datetime.date:
    """The Gregorian day in which a Julian date falls."""
    return datetime.date.fromordinal(int(jd - 1721424.5))


def _since_j2000(jd1: ArrayLike, jd2: ArrayLike) -> NDArray[np.float64]:
    return (np.maximum(jd1, jd2) - J2000) + np.minimum(jd1, jd2)


@functools.lru_cache(maxsize=4096)
def _length_of_day(midnight: float) -> float:
    """Only a month's last day can end with a step, and asking ERFA is slow."""
    return float(day_length(midnight)) if date_of(midnight + 1).day == 1 else SECONDS_PER_DAY


@functools.cache
def _load_leap_seconds() -> None:
    """Add to ERFA's table any leap second announced since ERFA was built."""
    table = np.loadtxt(
        astropy_iers_data.IERS_LEAP_SECOND_FILE,
        usecols=(3, 2, 4),
        dtype=[("year", "i4"), ("month", "i4"), ("tai_utc", "f8")],
    )
    erfa.leap_seconds.update(table)
