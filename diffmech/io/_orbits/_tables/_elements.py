"""Choosing six elements from those that a row gives, which must not contradict one another."""

import math
from typing import NamedTuple

from ...._errors import InputError
from .._coordinates import Kind, require_an_orbit
from .._epochs import Time
from .._rounding import Element, are_cut_short
from .._selection import identity_of
from ._row import Row

_NEARLY_PARABOLIC = 0.9  # from this e up, q and the time of perihelion keep more digits
_FAR_FINER = 1e-3
_SLACK = 1e-6  # relative, for the constants and the arithmetic of whoever wrote the file
_WORDS = {"e": "eccentricity", "i": "inclination", "node": "ascending node"}
_WORDS |= {"argp": "argument of perihelion"}


class Elements(NamedTuple):
    """As `Coordinates` of that `kind` have them."""

    kind: Kind
    epoch_jd_tdb: float
    values: list[float]
    last_digits: list[float]
    is_rounded: bool


def read_elements(row: Row, gm: float, kind: Kind | None = None) -> Elements:
    """The `kind` is that of the row's covariance. With no epoch, they osculate at perihelion."""
    e, i, node, argp = (_required(row, name) for name in _WORDS)
    a, q, anomaly = (row.element(name) for name in ("a", "q", "M"))
    if e.value == 1 and q is not None:  # any a and mean anomaly are only there to fill columns
        a = anomaly = None
    passage = row.time("tp")
    if (epoch := row.time("epoch")) is None:
        for key, _ in row.given("unknown time"):
            raise InputError(f"{key.written!r:.40} is ambiguous: if it is the epoch, name it epoch")
        if kind is not None or anomaly is not None:
            raise InputError("there is no epoch: give it as epoch_jd_tdb, or as a date under epoch")
        epoch = passage
    if (size := a or q) is None:
        raise InputError("there is no a or q: give the semi-major axis or the perihelion distance")
    until = _until(passage, epoch.jd_tdb) if passage and epoch else None
    if (place := anomaly or until) is None or epoch is None:
        raise InputError("there is no mean anomaly or time of perihelion: give M, or tp")
    by_perihelion = kind == "cometary" or (kind is None and e.value >= _NEARLY_PARABOLIC)
    if a and q:
        size = _chosen(*((q, a) if by_perihelion else (a, q)), is_free=kind is None)
    if anomaly and until and by_perihelion:
        place = until
    six = [size, e, i, node, argp, place]
    values = [x.value for x in six]
    require_an_orbit("cometary" if size is q else "keplerian", values)
    is_rounded = are_cut_short(six, by_time=place is until, is_real=False) or (
        are_cut_short(six, by_time=place is until, is_real=True) and _is_real(row)
    )
    if a and q:
        _require_same_size(a, e, q, is_rounded)
    if anomaly and until and e.value != 1:
        _require_same_place(size, size is q, e, anomaly, until, gm, is_rounded)
    if size is a and place is until:
        values[0] *= 1 - e.value
    elif size is q and place is anomaly:
        if e.value == 1:
            require_an_orbit("keplerian", values)
        values[0] /= 1 - e.value
    found: Kind = "cometary" if place is until else "keplerian"
    if kind not in (None, found):
        raise InputError(f"the elements are not {kind}, as FORMAT says: correct it")
    return Elements(found, epoch.jd_tdb, values, [x.error for x in six], is_rounded)


def _required(row: Row, name: str) -> Element:
    if (element := row.element(name)) is None:
        raise InputError(f"there is no {name}: give the {_WORDS[name]} under that name")
    return element


def _until(passage: Time, epoch_jd_tdb: float) -> Element:
    is_round = passage.jd_tdb % 0.5 == 0
    return Element(passage.days_after(epoch_jd_tdb), passage.last_digit, is_round)


def _chosen(usual: Element, other: Element, *, is_free: bool) -> Element:
    return other if is_free and other.last_digit < _FAR_FINER * usual.error else usual


def _is_real(row: Row) -> bool:
    """A number alone may be only the row's."""
    number, provisional, words = identity_of(*row.names())
    return bool(provisional or (number and (words or not number.isdigit())))


def _error(element: Element, is_rounded: bool) -> float:
    return element.last_digit if is_rounded else element.error


def _require_same_size(a: Element, e: Element, q: Element, is_rounded: bool) -> None:
    of_a, of_e, of_q = (_error(x, is_rounded) for x in (a, e, q))
    implied = a.value * (1 - e.value)
    # Near 1, e is published with seven decimals or so, whatever zeros have since been dropped.
    allowed = abs(1 - e.value) * of_a + abs(a.value) * (of_e + _SLACK) + of_q + _SLACK * q.value
    if abs(implied - q.value) > allowed:
        raise InputError(
            f"a and e give q = {implied:.7g}, which contradicts q = {q.value:.7g}: correct or "
            "remove one of a and q"
        )


def _require_same_place(
    size: Element,
    is_q: bool,
    e: Element,
    anomaly: Element,
    until: Element,
    gm: float,
    is_rounded: bool,
) -> None:
    a = size.value / (1 - e.value) if is_q else size.value
    motion = math.degrees(math.sqrt(gm / abs(a)) / abs(a))
    implied = -until.value * motion
    share = _error(size, is_rounded) / abs(size.value) + _SLACK
    if is_q:
        share += (_error(e, is_rounded) + _SLACK) / abs(1 - e.value)
    allowed = _error(anomaly, is_rounded) + motion * _error(until, is_rounded) + 360 * _SLACK
    apart = implied - anomaly.value
    if a > 0:
        apart = (apart + 180) % 360 - 180
    if abs(apart) > allowed + 1.5 * share * abs(implied):
        raise InputError(
            f"the time of perihelion gives a mean anomaly of {anomaly.value + apart:.5f}, which "
            f"contradicts {anomaly.value:.5f}: correct or remove one of them"
        )
