"""A table of numbers under names, with each column's role found from its name."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ...sky._dates import is_date
from .._prose import has_decimals, is_comment, looks_like_data
from .._text import line_error, plain, with_points

_SPELLINGS = {
    "time": "time t jd bjd hjd mjd rjd epoch date year utc obstime "
    "bjd_tdb bjd_utc jd_utc jd_tdb jdb btjd bkjd",
    "rv": "rv vel mnvel vrad velocity radial_velocity vz",
    "rv_err": "errvel svrad err error sigma uncertainty radial_velocity_uncertainty",
    "instrument": "instrument tel telescope inst ins_name",
    "body": "body object",
    "east": "east raoff dra",
    "north": "north decoff ddec y",
    "x": "x",
    "sep": "sep separation rho",
    "pa": "pa theta position_angle",
    "corr": "corr radec_corr seppa_corr",
}
_ROLES = {name: role for role, names in _SPELLINGS.items() for name in names.split()}
_ERRORS = (
    re.compile(r"(?:error|err|sigma|sig|e|u)_?(.+)"),
    re.compile(r"(.+?)_?(?:err|error|sig|sigma|unc)"),
)
_MEASURED = ("rv", "east", "north", "x", "sep", "pa")
_UNIT = re.compile(r"[\s_(\[]*((?:km|m)(?:/s|_s|\s?s\^?-1)|kms|mas|arcsec|deg|days?|yr)[)\]]?$")
_ORIGIN = re.compile(r"\s*-\s*(\d{7}(?:\.\d+)?)$")
_NUMBER = re.compile(r"[-+]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eEdD][-+]?\d+)?")
_NOTE = re.compile(r"[#\\]\s*(\w+)\s*=\s*[\"']?([^\"']*)")
_BLANK = ("", "nan", "--", "\\nodata", "null")
_LARGEST = 1e100  # so that no change of unit, and no square, overflows
_TITLE = 200  # lines, within which numbers above the names are taken for part of a title
COLUMNS = "--columns (in Python, columns=)"


class Table(NamedTuple):
    source: str
    lines: list[int]
    cells: dict[str, list[str]]
    names: dict[str, str]
    """As the file spells each role."""
    units: dict[str, str]
    """For the time, any origin in its name."""
    notes: dict[str, str]
    """From comments of the form `key = value`."""

    def numbers(self, role: str) -> NDArray:
        """NaN for an empty cell, or for each if there is no such column."""
        found = np.full(len(self.lines), np.nan)
        for i, cell in enumerate(self.cells.get(role, ())):
            if _NUMBER.fullmatch(cell) and "," not in cell:
                found[i] = float(cell.translate(str.maketrans("dD", "ee")))
            if cell.lower() not in _BLANK and not abs(found[i]) < _LARGEST:
                raise self.error(
                    i, f"{self.names[role]} is {cell[:40]!r}, not a number: correct it"
                )
        return found

    def error(self, row: int | np.integer, problem: str) -> InputError:
        return line_error(self.source, self.lines[row], problem)


def read_table(source: str, text: str, columns: Sequence[str] | None) -> Table:
    """Comments and any title above the table are passed over. The names may be in a comment."""
    lines = plain(text).split("\n")
    first, delimiter, header = _layout(source, lines)
    below = ((i + 1, x) for i, x in enumerate(lines) if i >= first and not _is_comment(x))
    split = ((line, _split(x, delimiter)) for line, x in below)
    rows = {line: with_points(cells) for line, cells in split if any(cells) and cells != header}
    names = list(columns or header or _unnamed(source, rows[first + 1], lines[:first]))
    if unknown := [x for x in columns or () if x not in ("", "-") and not _role(x)]:
        raise InputError(
            f"{COLUMNS}: {unknown[0]!r} is not one of {', '.join(_SPELLINGS)}, one of those with "
            "_err, or -"
        )
    for line, cells in rows.items():
        if len(cells) < len(names) or (columns is None and any(cells[len(names) :])):
            remedy = f"correct the line, or name the columns with {COLUMNS}"
            raise line_error(source, line, f"{len(cells)} values, not {len(names)}: {remedy}")
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if (role := _role(name)) in places:
            raise InputError(
                f"{source}: both {names[places[role]]!r} and {name!r} could be the {role}: say "
                f"which with {COLUMNS}, such as time,rv,rv_err,-"
            )
        if role:
            places[role] = place
    notes = {m[1].lower(): m[2].strip() for x in lines[:first] if (m := _NOTE.match(x))}
    return Table(
        source,
        list(rows),
        {role: [cells[i] for cells in rows.values()] for role, i in places.items()},
        {role: _parts(names[i])[0] for role, i in places.items()},
        {role: _parts(names[i])[1] for role, i in places.items()},
        notes,
    )


def unit_of(column: str) -> str | None:
    role = _role(column).removesuffix("_err")
    return {"time": "jd", "rv": "m/s", "pa": "deg"}.get(role, "mas" if role in _MEASURED else None)


def _layout(source: str, lines: list[str]) -> tuple[int, str | None, list[str] | None]:
    """The index of the first row, the delimiter, and the names if there are any."""
    head = itertools.takewhile(lambda x: not _starts_with_a_time(_cells(x)), lines[:_TITLE])
    start = next((i for i, x in enumerate(head) if _is_header(_cells(x.lstrip("#% ")))), 0)
    first = next((i for i in range(start, len(lines)) if _is_data(lines[i])), None)
    if first is None:
        raise InputError(f"{source} has no rows of numbers: give a time, a value and its error")
    delimiter = _delimiter(lines[first])
    above = [_split(x.lstrip("#% "), delimiter) for x in lines[:first]]
    if delimiter == "\t":  # names are often set apart by blanks above rows with tabs
        above = [x if len(x) > 1 else _split("".join(x), None) for x in above]
    named = [i for i, x in enumerate(above) if _is_header(x)]
    # A damaged row at the top must not pass for a title.
    after = (i for i in range(named[-1] + 1 if named else 0, first) if not _is_comment(lines[i]))
    first = next((i for i in after if _is_damaged(lines[i], above[i], lines[first])), first)
    for i in range(named[-1] if named else 0):
        if not _is_comment(lines[i]) and _is_like_a_row(lines[i], above[i], lines[first]):
            problem = "this looks like a row, but is above the names: move it, or start it with #"
            raise line_error(source, i + 1, problem)
    return first, delimiter, above[named[-1]] if named else None


def _unnamed(source: str, row: list[str], above: list[str]) -> list[str]:
    """Three columns are a time, a velocity and its error, and a fourth of text is an instrument."""
    words = (re.split(r"[\s,;|]+", x.strip("#% |")) for x in above if "=" not in x)
    titles = [x for x in words if len(x) == len(row) and any(map(_role, x))]
    if not titles and (len(row) == 3 or (len(row) == 4 and not _NUMBER.fullmatch(row[3]))):
        return ["time", "rv", "rv_err", "instrument"][: len(row)]
    raise InputError(
        f"{source}: it is not clear what its {len(row)} columns are: name them in order with "
        f"{COLUMNS}, such as time,rv,rv_err,instrument or time,sep,sep_err,pa,pa_err, with - for "
        "one to pass over"
    )


def _parts(name: str) -> tuple[str, str]:
    """A name, and the unit or the origin that follows it."""
    name = name.strip().lower()
    found = _UNIT.search(name, 1) or _ORIGIN.search(name)
    return (name[: found.start()] if found else name).replace(" ", "_"), found[1] if found else ""


def _role(name: str) -> str:
    name = _parts(name[:80])[0]
    if name in _ROLES:
        return _ROLES[name]
    found = (pattern.fullmatch(name) for pattern in _ERRORS)
    roles = (_ROLES.get(error[1], "") for error in found if error)
    return next((f"{role}_err" for role in roles if role in _MEASURED), "")


def _is_comment(line: str) -> bool:
    return is_comment(line, ("#", "%", "\\"))


def _cells(line: str) -> list[str]:
    return [x for x in _split(line, _delimiter(line)) if x]


def _is_header(cells: list[str]) -> bool:
    roles = set(map(_role, cells)) - {""}
    return len(cells) >= 3 and "time" in roles and len(roles) > 1


def _is_data(line: str) -> bool:
    cells = _cells(line)
    numbers = sum(bool(_NUMBER.fullmatch(x)) for x in cells)
    dated = any(not _NUMBER.fullmatch(x) and is_date(x) for x in cells)
    return not _is_comment(line) and numbers + dated >= max(3, len(cells) / 2)


def _is_damaged(line: str, cells: list[str], row: str) -> bool:
    """Whether a line above the first whole `row` is another, and not a title or a row of units."""
    has_columns = len(cells) == len(_split(row, _delimiter(row)))
    numbers = [x for x in cells if _NUMBER.fullmatch(x)]
    has_values = len(numbers) > 1 or any("." in x for x in numbers)
    return _starts_with_a_time(cells) or looks_like_data(line, row) or (has_columns and has_values)


def _is_like_a_row(line: str, cells: list[str], row: str) -> bool:
    """Stricter, for above the names, where a title may well have numbers in it."""
    has_columns = len(cells) == len(_split(row, _delimiter(row)))
    others = [x for x in cells if not _NUMBER.fullmatch(x)]
    return has_columns and (looks_like_data(line, row) or (len(others) < 2 and has_decimals(line)))


def _starts_with_a_time(cells: list[str]) -> bool:
    return bool(cells and re.fullmatch(r"\d{4,7}[.,]\d+|\d{5,7}|\d{4}-\d\d-\d\d\S*", cells[0]))


def _delimiter(line: str) -> str | None:
    """`None` for blanks. Between blanks, a comma is a decimal one."""
    words = line.split()[:3]
    if len(words) == 3 and all(_NUMBER.fullmatch(x) and x[-1] != "," for x in words):
        return "\t" if line.count("\t") >= max(len(line.split()) - 1, 2) or "\t\t" in line else None
    return next((x for x in "|;\t," if line.count(x) >= 2), None)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # a unit in brackets belongs to the name before it
        return [x.strip('"') for x in re.sub(r"\s(?=[(\[])", "", line).replace("|", " ").split()]
    try:
        return [
            x.strip()
            for x in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]
