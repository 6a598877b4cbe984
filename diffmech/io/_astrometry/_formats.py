"""Telling a file's format from what is in it."""

from collections.abc import Iterable, Iterator
from typing import Any

from ..._errors import InputError
from .._text import json_values, read_source
from ._ades import ades_records
from ._cells import Cells
from ._jpl_radar import jpl_radar_rows, page_rows
from ._obs80 import obs80_records
from ._rows import Record
from ._tables import header_of, table_rows, unit_of
from ._xml import xml_rows


def read_records(given: Any, place: int) -> list[Record]:
    source, text = read_source(given, place, unit_of)
    records = list(_records(source, text))
    if not records:
        raise InputError(
            f"{source} has no observations: give records in the MPC's 80-column format, or in ADES"
        )
    return records


def _records(source: str, text: str) -> Iterable[Record]:
    start = text.lstrip()[:1]
    if start == "<":
        return ades_records(source, xml_rows(source, text))
    if start in ("[", "{"):
        return (x for _, value in json_values(source, text) for x in _from_json(source, value))
    lines = text.split("\n")
    if (header := header_of(lines)) is not None:
        return ades_records(source, table_rows(source, lines, header))
    if (rows := page_rows(source, text)) is not None:
        return ades_records(source, rows)
    return obs80_records(source, enumerate(lines, 1))


def _from_json(source: str, value: Any) -> Iterator[Record]:
    """A reply of the MPC's or JPL's service. What it calls a line is the place in a list."""
    match value:
        case {"fields": list(names), "data": list(data)} if all(isinstance(x, list) for x in data):
            rows = enumerate((_texts(row) for row in data), 1)
            yield from ades_records(source, jpl_radar_rows(source, _texts(names), rows))
        case [{"XML": str(text)}, *_] | [{"OBS80": str(text)}, *_] if text.lstrip()[:1] not in "[{":
            yield from _records(source, text)
        case [{"ADES_DF": list(data)}, *_] | [{"OBS_DF": list(data)}, *_] | list(data) if all(
            isinstance(row, dict) for row in data
        ):
            cells = [Cells.of([key.lower() for key in row], _texts(row.values())) for row in data]
            key = "obs80" if cells and "obs80" in cells[0] else "original_record"
            if cells and "obstime" not in cells[0] and key in data[0]:
                lines = ((n, str(row.get(key))) for n, row in enumerate(data, 1))
                yield from obs80_records(source, ((n, x) for n, t in lines for x in t.split("\n")))
            else:
                yield from ades_records(source, enumerate(cells, 1))
        case _:
            raise InputError(
                f"{source} is JSON, but not observations as the MPC or JPL sends them: give those, "
                "or a file in ADES or the 80-column format"
            )


def _texts(values: Iterable[Any]) -> list[str]:
    return [str(value) for value in values]
