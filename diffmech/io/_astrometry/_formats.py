"""Telling a file's format from what is in it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._errors import InputError
from .._text import json_values, read_source
from ._ades import ades_records
from ._cells import CellsBuilder, tidied
from ._jpl_radar import jpl_radar_cells, page_cells
from ._obs80 import obs80_records
from ._rows import Records
from ._tables import header_of, table_cells, unit_of
from ._xml import xml_cells


def read_records(given: Any, place: int) -> list[Records]:
    source, text = read_source(given, place, unit_of)
    records = [batch for batch in _records(source, text) if len(batch.lines)]
    if not records:
        raise InputError(
            f"{source} has no observations: give records in the MPC's 80-column format, or in ADES"
        )
    return records


def _records(source: str, text: str) -> Iterable[Records]:
    start = text.lstrip()[:1]
    if start == "<":
        return [ades_records(source, xml_cells(source, text))]
    if start in ("[", "{"):
        return (x for _, value in json_values(source, text) for x in _from_json(source, value))
    lines = text.split("\n")
    if (header := header_of(lines)) is not None:
        return [ades_records(source, table_cells(source, lines, header))]
    if (cells := page_cells(source, text)) is not None:
        return [ades_records(source, cells)]
    return [obs80_records(source, np.arange(1, len(lines) + 1), lines)]


def _from_json(source: str, value: Any) -> Iterator[Records]:
    """A reply of the MPC's or JPL's service. What it calls a line is the place in a list."""
    match value:
        case {"fields": list(names), "data": list(data)} if all(isinstance(x, list) for x in data):
            rows = enumerate((_texts(row) for row in data), 1)
            yield ades_records(source, jpl_radar_cells(source, _texts(names), rows))
        case [{"XML": str(text)}, *_] | [{"OBS80": str(text)}, *_] if text.lstrip()[:1] not in "[{":
            yield from _records(source, text)
        case [{"ADES_DF": list(data)}, *_] | [{"OBS_DF": list(data)}, *_] | list(data) if all(
            isinstance(row, dict) for row in data
        ):
            yield _from_objects(source, data)
        case _:
            raise InputError(
                f"{source} is JSON, but not observations as the MPC or JPL sends them: give those, "
                "or a file in ADES or the 80-column format"
            )


def _from_objects(source: str, rows: list[dict[str, object]]) -> Records:
    """Each has ADES's fields, or else its record in 80 columns."""
    first = rows[0] if rows else {}
    given = {key.lower() for key, x in zip(first, tidied(_texts(first.values())), strict=True) if x}
    key = "obs80" if "obs80" in given else "original_record"
    if "obstime" not in given and key in first:
        lines = [(n, x) for n, row in enumerate(rows, 1) for x in str(row.get(key)).split("\n")]
        return obs80_records(source, np.array([n for n, _ in lines]), [x for _, x in lines])
    builder = CellsBuilder()
    for number, row in enumerate(rows, 1):
        builder.add_rows([number], tuple(map(str.lower, row)), _texts(row.values()))
    return ades_records(source, builder.cells())


def _texts(values: Iterable[Any]) -> list[str]:
    return [str(value) for value in values]
