"""From the columns of a table to measurements: units, directions and the origin of time."""

import functools
import operator
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ...sky._constants import J2000
from ...sky._dates import is_date, with_years_first
from ...sky._time import parse_utc
from ...stars import Measurements
from .._text import checked_name, read_source
from ._table import COLUMNS, Table, read_table, unit_of

_ORIGINS = {"jd": 0.0, "mjd": 2400000.5, "rjd": 2400000.0, "bkjd": 2454833.0, "btjd": 2457000.0}
_SCALES = {"m/s": 1.0, "km/s": 1000.0, "mas": 1.0, "arcsec": 1000.0}
_ORIGIN = "--time-origin (in Python, time_origin=)"
_FINEST = 0.05  # m/s: smaller errors are more likely in km/s


def read_measurements(
    *sources: Any,
    columns: str | Sequence[str] | None = None,
    time_origin: float | str | None = None,
    velocity_unit: str | None = None,
    angle_unit: str | None = None,
) -> Measurements:
    """The radial velocities and positions in tables of one system. The manual lists the layouts.

    Args:
        sources: Paths, `-` for standard input, or astropy or pandas tables.
        columns: What each column is, in order, as in `"time,rv,rv_err,-,instrument"`.
        time_origin: For times that are not whole Julian dates: what to add to make them so, or
            `"mjd"`, `"rjd"`, `"bkjd"`, `"btjd"`, or `"year"` for decimal years.
        velocity_unit: `"m/s"` or `"km/s"`, for files that do not say.
        angle_unit: `"mas"` or `"arcsec"`, likewise.
    """
    if not sources:
        raise InputError("there is no file to read: name at least one")
    for given, choices in ((velocity_unit, ("m/s", "km/s")), (angle_unit, ("mas", "arcsec"))):
        if given not in (None, *choices):
            raise InputError(f"there is no unit {given!r}: choose {' or '.join(choices)}")
    names = columns.split(",") if isinstance(columns, str) else columns
    tables = [read_table(*read_source(x, i, unit_of), names) for i, x in enumerate(sources, 1)]
    times, dated = zip(*(_times(table, time_origin) for table in tables), strict=True)
    if not all(dated):
        source = tables[dated.index(False)].source
        problem = f"{source}: its times are not Julian dates, and their origin is unknown"
        if any(dated):
            raise InputError(f"{problem}, so it cannot be joined to the others: give {_ORIGIN}")
        warnings.warn(
            f"{problem}, so results are in its own count of days: {_ORIGIN} settles it",
            stacklevel=2,
        )
    parts = [
        x
        for table, t in zip(tables, times, strict=True)
        for x in _parts(table, t, velocity_unit, angle_unit)
    ]
    return functools.reduce(operator.add, parts)


def _times(table: Table, origin: float | str | None) -> tuple[NDArray, bool]:
    """In days, and whether they are Julian dates."""
    if "time" not in table.cells:
        raise InputError(f"{table.source}: no column is the time: name it with {COLUMNS}")
    if is_date(table.cells["time"][0]):
        dates = enumerate(with_years_first(table.cells["time"]))
        return np.array([_dated(table, row, text) for row, text in dates]), True
    t, name, stated = table.numbers("time"), table.names["time"], table.units["time"]
    for row in np.flatnonzero(np.isnan(t))[:1]:
        raise table.error(row, "the time is missing: fill it in, or delete the line")
    for row in np.flatnonzero((t > 2e6) != (t[0] > 2e6))[:1]:
        raise table.error(row, "only some times are whole Julian dates: give all in one way")
    if t[0] > 2e6:
        return t, True
    recent = t.min() > 1750 and t.max() < time.gmtime().tm_year + 2
    if stated[:1].isdigit():
        origin = stated
    elif name in _ORIGINS and name != "jd":
        origin = name
    elif origin is None and (
        stated == "yr" or name == "year" or (recent and _is_of_companion(table))
    ):
        origin = "year"
    elif origin is None and name == "epoch" and _is_of_companion(table):
        origin = "mjd"
    elif origin is None and recent:
        raise InputError(
            f"{table.source}: its times could be years or days: give {_ORIGIN} as year, or "
            "as the Julian date of day 0"
        )
    if origin is None:
        return t, False
    if str(origin).lower() == "year":
        return J2000 + 365.25 * (t - 2000), True
    try:
        shift = float(_ORIGINS.get(str(origin).lower(), origin))
    except ValueError:
        shift = np.nan
    if not np.isfinite(shift):
        raise InputError(
            f"{_ORIGIN}: {origin!r} is not a number, year, or one of {', '.join(_ORIGINS)}"
        )
    return t + shift, True


def _dated(table: Table, row: int, text: str) -> float:
    try:
        return float(np.sum(parse_utc(text)))
    except InputError as error:
        raise table.error(row, str(error)) from None


def _is_of_companion(table: Table) -> bool:
    return bool(table.cells.keys() & {"north", "sep", "body"}) or table.names.get("rv") == "vz"


def _parts(
    table: Table, t: NDArray, velocity_unit: str | None, angle_unit: str | None
) -> Iterator[Measurements]:
    used, body = np.zeros(len(t), bool), _bodies(table)
    correlation = np.nan_to_num(table.numbers("corr"))
    for row in np.flatnonzero(abs(correlation) >= 1)[:1]:
        raise table.error(row, "the correlation is not between -1 and 1: correct it")
    for roles in (("rv",), ("east", "north"), ("x", "north"), ("sep", "pa")):
        if roles[0] not in table.cells:
            continue
        values, rows = _group(table, roles)
        used |= rows
        if not rows.any():
            continue
        if roles == ("rv",):
            velocity, sigma = values * _velocity_scale(table, velocity_unit, values[1])
            yield Measurements.from_velocities(
                t[rows], velocity, sigma, _instruments(table)[rows], body[rows]
            )
            continue
        for row in np.flatnonzero(rows & (body == 0) & ("body" in table.cells))[:1]:
            raise table.error(row, "a position is of a companion, from the star: number it from 1")
        scale = _SCALES[
            _unit(table, roles[0], ("mas", "arcsec"))
            or angle_unit
            or ("arcsec" if "x" in roles else "mas")
        ]
        rest = correlation[rows], np.maximum(body[rows], 1)
        if roles[0] == "sep":
            yield Measurements.from_separations(
                t[rows], *values[:2] * scale, *np.radians(values[2:]), *rest
            )
            continue
        if roles[0] == "x":
            warnings.warn(
                f"x and y are read as west and north, in {'mas' if scale == 1 else 'arcsec'}, "
                "as at the Galactic centre: --columns and --angle-unit can say otherwise",
                stacklevel=4,
            )
            values[0], rest = -values[0], (-rest[0], rest[1])
        east, east_sigma, north, north_sigma = values * scale
        yield Measurements.from_offsets(t[rows], east, east_sigma, north, north_sigma, *rest)
    if not used.any():
        raise InputError(
            f"{table.source}: no column is a velocity or a position: name them with {COLUMNS}"
        )
    for row in np.flatnonzero(~used)[:1]:
        raise table.error(row, "nothing is measured: fill it in, or delete the line")


def _group(table: Table, roles: tuple[str, ...]) -> tuple[NDArray, NDArray]:
    """Each value and then its error, in the rows that have them; and those rows."""
    wanted = [x for role in roles for x in (role, f"{role}_err")]
    if missing := [x for x in wanted if x not in table.cells]:
        raise InputError(f"{table.source}: no column is the {missing[0]}: name it with {COLUMNS}")
    values = np.array([table.numbers(x) for x in wanted])
    rows = ~np.isnan(values).all(0)
    for column, row in np.argwhere(np.isnan(values) & rows)[:1]:
        raise table.error(
            row, f"{table.names[wanted[column]]} is missing: fill it in, or delete the line"
        )
    for column, row in np.argwhere(values[1::2] <= 0)[:1]:
        raise table.error(
            row, f"{table.names[wanted[2 * column + 1]]} is not above zero: correct it"
        )
    return values[:, rows], rows


def _bodies(table: Table) -> NDArray:
    cells = table.cells.get("body")
    if cells is None or not re.fullmatch(r"[0-9]+(\.0*)?", cells[0]):
        if cells is not None and len(set(cells)) > 1:
            raise InputError(
                f"{table.source} has several objects: keep one, or number the star 0 and its "
                "companions from 1"
            )
        return np.full(len(table.lines), int(table.names.get("rv") == "vz"))
    body = table.numbers("body")
    for row in np.flatnonzero(~np.isin(body, np.arange(100)))[:1]:
        raise table.error(
            row, "the object is 0 for the star, and from 1 for companions: correct it"
        )
    return body.astype(int)


def _instruments(table: Table) -> NDArray:
    """A file that names none is one instrument, and so is kept apart from other files."""
    own = Path(table.source).name.removesuffix(".gz").rsplit(".", 1)[0]
    return np.array(
        [checked_name(x or own) for x in table.cells.get("instrument", [own] * len(table.lines))]
    )


def _unit(table: Table, role: str, choices: tuple[str, ...]) -> str | None:
    stated = table.units[role] or (
        table.notes.get("value_units", "").lower() if role == "rv" else ""
    )
    if role == "rv" and stated:
        return "km/s" if stated.startswith("k") else "m/s"
    return stated if stated in choices else None


def _velocity_scale(table: Table, given: str | None, errors: NDArray) -> float:
    in_km = table.names["rv"] == "vz" or (table.names["time"] == "epoch" and "body" in table.cells)
    unit = _unit(table, "rv", ()) or given or ("km/s" if in_km else None)
    if unit is None and np.median(errors) < _FINEST:
        raise InputError(
            f"{table.source}: errors of {np.median(errors):.2g} are too small to be in m/s: give "
            "--velocity-unit km/s (in Python, velocity_unit=), or m/s if they are"
        )
    return _SCALES[unit or "m/s"]
