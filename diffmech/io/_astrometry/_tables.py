"""Rows under a line of names: ADES's PSV, CSV, and tables copied from the MPC's pages."""

import csv
import re
from collections.abc import Iterator

from .._text import line_error
from ._cells import Cells

_DELIMITERS = "|\t;,"
_TIME_NAME = re.compile(r"(?i)(?:^|[|\t;,])[ \"']*(?:obstime|date[_ ]\(?ut\)?)[ \"']*(?:$|[|\t;,])")
_PAGE_NAMES = {"date_ut": "obstime", "ra_j2000": "ra", "dec_j2000": "dec", "magn": "mag"}
_PAGE_NAMES |= {"date (ut)": "obstime", "j2000 ra": "ra", "j2000 dec": "dec"}
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_DATED = re.compile(r"\d{4}[- ]\d\d[- ]\d\d[T .]\d.*\d[.,]\d+.*\d[.,]\d")


def header_of(lines: list[str]) -> int | None:
    """The index of the line that names the columns. A title may stand above it, but no data."""
    for index, line in enumerate(lines):
        if _is_comment(line):
            continue
        if _TIME_NAME.search(line):
            return index
        if _DATED.search(line):
            break
    return None


def table_rows(source: str, lines: list[str], start: int) -> Iterator[tuple[int, Cells]]:
    """From the header at `start`. Each later block may have a header of its own."""
    names: list[str] = []
    delimiter = ""
    for number, line in enumerate(lines[start:], start + 1):
        if _is_comment(line) or not line.strip(_DELIMITERS + " "):
            continue
        if (not names or not _DATED.search(line)) and _TIME_NAME.search(line):
            delimiter = max(_DELIMITERS, key=line.count)
            names = _names(source, number, _split(source, number, line, delimiter))
            continue
        if delimiter in ";\t":
            line = _DECIMAL_COMMA.sub(".", line)
        values = _split(source, number, line, delimiter)
        too_many = any(map(str.strip, values[len(names) :])) and names[-1] != "remarks"
        too_few = len(values) < len(names) and delimiter != "\t"  # editors strip trailing tabs
        if too_many or too_few:
            raise line_error(
                source,
                number,
                f"the row has {len(values)} values under {len(names)} names: check that it is "
                f"whole, and that no value has a {delimiter!r} in it",
            )
        yield number, _from_page(Cells.of(names, values))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "!"))


def _split(source: str, number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == "|" or '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise line_error(source, number, f"{error}: check its quotation marks") from None


def _names(source: str, number: int, cells: list[str]) -> list[str]:
    names = [cell.strip(" '\"").lower() for cell in cells]
    names = [_PAGE_NAMES.get(name, name) for name in names]
    if len(set(filter(None, names))) < len(list(filter(None, names))):
        twice = next(name for name in names if name and names.count(name) > 1)
        raise line_error(source, number, f"two columns are named {twice}: remove or rename one")
    return names


def _from_page(cells: Cells) -> Cells:
    """The MPC's pages give a site's code with its name, and a magnitude with its band."""
    if "location" in cells and "stn" not in cells:
        cells["stn"] = cells["location"].split()[0]
        cells["mag"], _, cells["band"] = cells.get("mag", "").partition(" ")
    return cells
