"""The Minor Planet Center's 80-column format: its lines, paired and read as records."""

import bisect
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from ..._errors import InputError
from .._designations import unpack_designation
from .._text import line_error, plain
from .._wrappers import within_prose
from ._obs80_fields import parse_date, parse_dec, parse_ra, parse_rover, parse_spacecraft
from ._obs80_radar import parse_echoes
from ._rows import DELETED, NOWHERE, OFFSET, Echo, Position, Record, fixed_site, visual_magnitude

_T = TypeVar("_T")

_HEADER = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|#")
_DATE_IN_PLACE = re.compile(r".{15}[0-9]{4} ")
_TABLE = re.compile(r".*[|,;].*[|,;]")
_RESEMBLES = re.compile(  # a damaged record, or a row of another format
    r".{15}\d{4} \d\d \d\d\.|.{32}\d\d \d\d.{7}[-+]\d\d |.{0,40}\d{4}\D\d\d\D\d\d[.,]\d+\s+\d\d\D\d"
    r"|.{0,80}(?:[,;][^\s,;]{1,40}[,;]\S|[|\t] *\d{4}-\d\d-\d\d|<obsTime>)"
)

# What the letter in column 15 says. T is a transit circle unless a `t` line follows it.
_ONE_LINE = " PACcBDZeTMEHNn"
_SECOND_LINES = "stvwrq"
_OCCULTED = "275"  # the site code of occultations, which are written as a spacecraft's records
_UNUSED = {"X": DELETED, "x": DELETED, "O": OFFSET}


class _Line(NamedTuple):
    source: str
    number: int
    text: str
    band: str
    """For a magnitude that names none."""

    def read(self, parse: Callable[[str], _T]) -> _T:
        try:
            return parse(self.text)
        except InputError as problem:
            raise self.error(problem) from None

    def error(self, problem: object) -> InputError:
        return line_error(self.source, self.number, problem)


def obs80_records(source: str, lines: Iterable[tuple[int, str]]) -> Iterator[Record]:
    """From numbered lines. Comments, a submission's header and prose around it all are skipped."""
    for first, second in _pairs(_lines(source, lines)):
        designation = first.read(lambda text: _designation(text[:12]))
        for content in _contents(first, second):
            yield Record(source, first.number, designation, content)


def _lines(source: str, lines: Iterable[tuple[int, str]]) -> Iterator[_Line]:
    tidy = [(number, plain(raw).rstrip()) for number, raw in lines]
    starts = [number for number, text in tidy if text.startswith("BND ")]
    bands = ["B", *(text[4:].strip() for _, text in tidy if text.startswith("BND "))]
    for number, text in within_prose([x for x in tidy if not _is_remark(x[1])], _RESEMBLES.match):
        # The MPC's services put a two-line record on one line.
        joined = len(text) == 160 and text[94] in _SECOND_LINES
        for part in (text[:80], text[80:]) if joined else (text,):
            if len(part) == 80 and "\t" not in part and _DATE_IN_PLACE.match(part):
                yield _Line(source, number, part, bands[bisect.bisect(starts, number)])
            elif not _HEADER.match(part):
                raise line_error(source, number, _layout_problem(part))


def _is_remark(text: str) -> bool:
    return (
        not text or text[0] == "#" or bool(_HEADER.match(text) and not _DATE_IN_PLACE.match(text))
    )


def _layout_problem(text: str) -> str:
    expected = "the MPC's 80-column format is expected"
    if _TABLE.match(text) and not _DATE_IN_PLACE.match(text):
        return (
            "this looks like a table, but no line names its columns: begin with one that has "
            "ADES's names, such as provID, obsTime, ra, dec and stn"
        )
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


def _contents(first: _Line, second: _Line | None) -> Iterable[Position | Echo | str]:
    technique = first.text[14]
    if technique in _UNUSED:
        return [_UNUSED[technique]]
    if second is None and technique in "SVWRQ":
        return [f"a two-line record ({technique}/{technique.lower()}) without its second line"]
    if second and technique in "RQ":
        return first.read(lambda text: parse_echoes(text, second.text))
    return [_position(first, second)]


def _position(first: _Line, second: _Line | None) -> Position | str:
    text = first.text
    technique, site = text[14], text[77:80]
    seen = first.read(parse_date), first.read(parse_ra), first.read(parse_dec)
    fixed = celestial = NOWHERE
    if second and technique in "ST":
        celestial, technique = second.read(parse_spacecraft), "E" if site == _OCCULTED else "S"
    elif second:
        fixed = second.read(parse_rover)
    elif technique not in _ONE_LINE:
        raise first.error(
            f"{technique!r} in column 15 is not one of the MPC's techniques: write C for CCD, "
            "B for CMOS, or P for a photograph"
        )
    elif isinstance(place := fixed_site(site), str):
        return place
    else:
        fixed = place
    magnitude = visual_magnitude(text[65:70], text[70].strip() or first.band)
    return Position(*seen, site, fixed, celestial, technique, text[71], magnitude)


_designation = functools.lru_cache(maxsize=1024)(unpack_designation)
