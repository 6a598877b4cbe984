"""A spacecraft's CCSDS Orbit Ephemeris Message, in its form of keys and values."""

import re

import numpy as np

from ..._errors import InputError
from .._text import line_error
from ._cells import tdb_of, vectors_of
from ._trajectory import Conventions, Table

_NEEDED = ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
_ROW_LENGTHS = (7, 10)  # a time and a state, and perhaps an acceleration

_Rows = dict[int, list[str]]


def is_oem(text: str) -> bool:
    return re.search(r"(?m)^\s*CCSDS_OEM_VERS\s*=", text[:10_000]) is not None


def oem_tables(name: str, text: str) -> list[Table]:
    """One for each segment, since a manoeuvre may lie between two."""
    segments: list[tuple[dict[str, str], _Rows]] = []
    in_covariance = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        key, equals, value = map(str.strip, line.partition("="))
        if line == "META_START":
            segments.append(({}, {}))
        elif line in ("COVARIANCE_START", "COVARIANCE_STOP"):
            in_covariance = line == "COVARIANCE_START"
        elif (
            in_covariance or not segments or line in ("", "META_STOP") or line.startswith("COMMENT")
        ):
            continue
        elif equals:
            segments[-1][0][key] = value
        elif len(cells := line.split()) in _ROW_LENGTHS:
            segments[-1][1][number] = cells
        else:
            raise line_error(name, number, "this is not a time and a state: correct the row")
    if len(objects := {keys.get("OBJECT_NAME") for keys, _ in segments}) != 1:
        raise InputError(f"{name} has segments of {len(objects)} objects: give those of one")
    return [_table(name, keys, rows) for keys, rows in segments]


def _table(name: str, keys: dict[str, str], rows: _Rows) -> Table:
    if missing := [key for key in _NEEDED if key not in keys] + ["states"] * (not rows):
        raise InputError(f"{name} has a segment with no {missing[0]}: check that it is whole")
    lines, scale = list(rows), keys["TIME_SYSTEM"]
    vectors = vectors_of(name, lines, [cells[1:7] for cells in rows.values()])

    def limit(key: str, otherwise: float) -> float:
        return float(tdb_of(name, lines[:1], [keys[key]], scale)[0]) if key in keys else otherwise

    return Table(
        lines=lines,
        tdb=tdb_of(name, lines, [cells[0] for cells in rows.values()], scale),
        positions=vectors[:, :3],
        velocities=vectors[:, 3:],
        conventions=Conventions(center=keys["CENTER_NAME"], frame=keys["REF_FRAME"], unit="km"),
        usable=(limit("USEABLE_START_TIME", -np.inf), limit("USEABLE_STOP_TIME", np.inf)),
    )
