"""The lines of one 80-column file, paired and read as records."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from diffmech._errors import InputError
from diffmech.io._designations import Designation, unpack_designation
from diffmech.io._obs80_fields import (
    Angle,
    Vector,
    parse_date,
    parse_dec,
    parse_ra,
    parse_rover,
    parse_spacecraft,
)
from diffmech.io._text import line_error, read_lines
from diffmech.sky._sites import site_position

_T = TypeVar("_T")

_HEADER = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|#")
_DATE_IN_PLACE = re.compile(r".{15}[0-9]{4} ")
_OTHER_FORMATS = (
    (re.compile(r"\s*<"), "XML or HTML"),
    (re.compile(r"\s*[\[{]"), "JSON"),
    (re.compile(r"!|.*\|.*\|"), "ADES PSV"),
    (re.compile(r".*[,;].*[,;]"), "CSV"),
)
# Text copied from a web page has these in place of blanks and minus signs.
_LOOKALIKES = str.maketrans("\u00a0\u2212\u2013", " --")

# What the letter in column 15 says. T is a transit circle unless a `t` line follows it.
_ONE_LINE = " PACcBDZeTMEHNn"
_SECOND_LINES = "stvwrq"
_RADAR, _DELETED = "radar, which is not fitted", "deleted or replaced by the MPC"
_UNUSED = {
    "R": _RADAR,
    "Q": _RADAR,
    "X": _DELETED,
    "x": _DELETED,
    "O": "an offset from a planet, not a position on the sky",
}


class Measurement(NamedTuple):
    """An optical position. The observer is at the geocentre plus `fixed` plus `celestial`."""

    midnight: float
    fraction: float
    ra: Angle
    dec: Angle
    site: str
    fixed: Vector
    celestial: Vector


class Record(NamedTuple):
    """One line, or a pair, with either its measurement or the reason why it has none."""

    source: str
    lines: tuple[int, ...]
    designation: Designation
    technique: str
    catalogue: str
    content: Measurement | str


class _Line(NamedTuple):
    source: str
    number: int
    text: str

    def read(self, parse: Callable[[str], _T]) -> _T:
        try:
            return parse(self.text)
        except InputError as problem:
            raise self.error(problem) from None

    def error(self, problem: object) -> InputError:
        return line_error(self.source, self.number, problem)


def read_records(source: str) -> list[Record]:
    """Every record of a file. Blank lines, comments and a submission's header are not records."""
    records = [_record(first, second) for first, second in _pairs(_lines(source))]
    if not records:
        raise InputError(f"{source} has no observations: add records in the MPC's 80-column format")
    return records


def _lines(source: str) -> Iterator[_Line]:
    for number, raw in enumerate(read_lines(source), start=1):
        text = (raw if raw.isascii() else raw.translate(_LOOKALIKES)).rstrip()
        if not text or _HEADER.match(text):
            continue
        if len(text) != 80 or "\t" in text or not _DATE_IN_PLACE.match(text):
            raise line_error(source, number, _layout_problem(text))
        yield _Line(source, number, text)


def _layout_problem(text: str) -> str:
    expected = "the MPC's 80-column format is expected"
    if not _DATE_IN_PLACE.match(text):
        for pattern, name in _OTHER_FORMATS:
            if pattern.match(text):
                return f"this looks like {name}, but {expected}: convert or fetch the data as that"
    if "\t" in text:
        return f"the line has tabs, but {expected}: align the columns with spaces"
    if len(text) != 80:
        return (
            f"the line has {len(text)} columns, but {expected}: put one record on each line, with "
            "the date from column 16 and the site code in columns 78-80, or start it with #"
        )
    return f"no year is in columns 16-19, but {expected}: write YYYY MM DD.ddddd from column 16"


def _pairs(lines: Iterator[_Line]) -> Iterator[tuple[_Line, _Line | None]]:
    first = None
    for line in lines:
        if line.text[14] not in _SECOND_LINES:
            if first:
                yield first, None
            first = line
        elif first and _continues(first.text, line.text):
            yield first, line
            first = None
        else:
            raise line.error(
                f"this second line ({line.text[14]!r} in column 15) does not follow a first line "
                f"({line.text[14].upper()!r}) with the same designation, date and site: restore "
                "the pair, or remove the line"
            )
    if first:
        yield first, None


def _continues(first: str, second: str) -> bool:
    same = all(first[a:b] == second[a:b] for a, b in ((0, 12), (15, 32), (77, 80)))
    return same and first[14] in (second[14].upper(), "X", "x")


def _record(first: _Line, second: _Line | None) -> Record:
    designation = first.read(lambda text: _designation(text[:12]))
    technique, catalogue = first.text[14], first.text[71]
    lines = (first.number, second.number) if second else (first.number,)
    content = _UNUSED.get(technique) or _measurement(first, second)
    return Record(first.source, lines, designation, technique, catalogue, content)


def _measurement(first: _Line, second: _Line | None) -> Measurement:
    technique, site = first.text[14], first.text[77:80]
    midnight, fraction = first.read(parse_date)
    ra, dec = first.read(parse_ra), first.read(parse_dec)
    fixed = celestial = (0.0, 0.0, 0.0)
    if second and technique in "ST":
        celestial = second.read(parse_spacecraft)
    elif second:
        fixed = second.read(parse_rover)
    elif technique in _ONE_LINE:
        fixed = first.read(lambda _: _site(site))
    elif technique in "SVW":
        raise first.error(
            f"{technique!r} in column 15 calls for a second line ({technique.lower()!r}) with the "
            "observer's position, and none follows: restore it, or remove this line"
        )
    else:
        raise first.error(
            f"{technique!r} in column 15 is not one of the MPC's techniques: write C for CCD, "
            "B for CMOS, or P for a photograph"
        )
    return Measurement(midnight, fraction, ra, dec, site, fixed, celestial)


_designation = functools.lru_cache(maxsize=1024)(unpack_designation)


@functools.cache
def _site(code: str) -> Vector:
    x, y, z = site_position(code).tolist()
    return x, y, z
