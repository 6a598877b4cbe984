"""The orbits in JSON, ours or JPL's, where one that is broken does not hide the rest."""

import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._errors import InputError
from ...determination import Failure, Orbit
from ...sky import ForceTerm
from ...sky._de440 import OutsideEphemeris
from .._designations import read_designation
from .._pieces import Piece
from .._text import LONGEST_NAME, json_values, line_error
from ._entries import Entry, Unusable
from ._records import from_record
from ._rounding import with_rounding_of_record
from ._sbdb import from_sbdb
from ._selection import Selection

_BEFORE_A_RECORD = re.compile(r"\n(?=\{)")
_RECORD_ON_A_LINE = re.compile(r'(?m)^\{ ?"')
_NAME = re.compile(rf'"(object|fullname|des)": ?"([^"\\\n]{{1,{LONGEST_NAME}}})"')
_NUMBERS_AS_TEXT = json.JSONDecoder(parse_float=str)
_SAMPLED = 100_000  # characters


class _AsWritten:
    """The values in a text with their numbers as text. Few records need that, so it waits."""

    def __init__(self, source: str, text: str) -> None:
        self._source, self._text = source, text

    def value(self, place: int) -> Any:
        return self._values[place][1]

    @functools.cached_property
    def _values(self) -> list[tuple[int, Any]]:
        return _flattened(json_values(self._source, self._text, decoder=_NUMBERS_AS_TEXT))


def is_json(text: str) -> bool:
    """By its start or, if that is damaged, by most of its first lines."""
    head = text[:_SAMPLED].strip()
    if head.startswith(("[", "{")) and "\n" not in head:
        return True
    records = len(_RECORD_ON_A_LINE.findall(head))
    in_columns = len(re.findall(r"(?m)^[^\",\n]{89,}$", head))  # as the MPC's lines are
    return records + head.startswith(("[", "{")) > in_columns


def json_orbits(
    source: str, piece: Piece, terms: Sequence[ForceTerm], wanted: Selection | None
) -> Iterator[Entry]:
    for first_line, text in _records(source, piece):
        try:
            values = _values(source, text, first_line)
        except InputError as broken:
            name = _name_in(text)
            if not wanted or not name or wanted.takes(name):  # a nameless one may be wanted
                yield Unusable(name, broken)
            continue
        written = _AsWritten(source, text)
        for place, (line, value) in enumerate(values):
            if wanted and not wanted.takes(*_names_of(value)):
                continue
            try:
                yield _entry(value, terms, functools.partial(written.value, place))
            except InputError as problem:
                # In a record written by hand, such an epoch is more likely a modified Julian date.
                too_old = isinstance(problem, OutsideEphemeris) and "orbit" in value
                error = line_error(source, line, problem)
                yield Unusable(_name_of(value), error, is_damaged=not too_old)


def _records(source: str, piece: Piece) -> Iterator[tuple[int, str]]:
    """The parts that are read or fail together, each with its first line."""
    lines = piece.text.strip().split("\n")
    one_to_a_line = 2 * sum(x.startswith("{") for x in lines) > len(lines)
    if piece.first_line == 1 and (
        _is_a_list(piece.text) or (not one_to_a_line and _is_whole(source, piece.text))
    ):
        yield 1, piece.text
        return
    number = piece.first_line
    for text in _BEFORE_A_RECORD.split(piece.text):
        own = text.split("\n")
        if len(own) == 1 or _is_indented(own) or _is_whole(source, text):
            yield number, text
        else:  # lines that have lost their opening brace
            yield from enumerate(own, number)
        number += len(own)


def _is_a_list(text: str) -> bool:
    """And not records that follow one another, of which the first has lost its start."""
    return bool(re.match(r"\s*\[\s*[\]{]", text)) and not re.search(r"\}\s*\n\{", text)


def _is_indented(lines: list[str]) -> bool:
    """Whether they are one record laid out over several lines."""
    return lines[0].strip() == "{" and lines[1].startswith((" ", "\t"))


def _is_whole(source: str, text: str) -> bool:
    try:
        _values(source, text, 1)
    except InputError:
        return False
    return True


def _values(source: str, text: str, first_line: int) -> list[tuple[int, Any]]:
    return _flattened(json_values(source, text, first_line))


def _flattened(values: Iterator[tuple[int, Any]]) -> list[tuple[int, Any]]:
    return [
        (line, x) for line, value in values for x in (value if type(value) is list else [value])
    ]


def _entry(
    value: Any, terms: Sequence[ForceTerm], as_written: Callable[[], Any]
) -> Orbit | Failure:
    if not isinstance(value, dict):
        raise InputError('this is not an orbit: write {"epoch_jd_tdb": ..., "state": [...]}')
    if "orbit" in value:
        return from_sbdb(as_written())
    found = from_record(value, terms)
    return with_rounding_of_record(found, value, as_written) if isinstance(found, Orbit) else found


def _name_of(value: Any) -> str:
    named = value.get("object") if isinstance(value, dict) else None
    if isinstance(named, dict):
        return read_designation(str(named.get("fullname") or ""), str(named.get("des") or "")).name
    return str(named or "")[:LONGEST_NAME]


def _names_of(value: Any) -> list[str]:
    named = value.get("object") if isinstance(value, dict) else None
    if isinstance(named, dict):
        return [str(named.get(key) or "") for key in ("des", "fullname")]
    return [_name_of(value)]


def _name_in(broken: str) -> str:
    """Nothing, if the text may be of several objects."""
    names = {x if key == "object" else read_designation(x).name for key, x in _NAME.findall(broken)}
    return names.pop() if len(names) == 1 else ""
