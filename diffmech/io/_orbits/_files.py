"""Reading a file of orbits in any format, and writing one."""

import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

from ..._errors import InputError
from ...determination import Failure, Orbit, OrbitFit
from ...sky import ForceTerm
from .._output import replacing
from .._pieces import Piece, read_pieces
from .._text import json_values, line_error, source_name
from ._mpc import mpc_orbits, resembles_an_orbit
from ._mpc_line import mpc_lines
from ._records import from_record, json_lines, orbit_record, orbit_records
from ._sbdb import from_sbdb

_WRITTEN_AT_ONCE = 4096
_BEFORE_A_RECORD = re.compile(r"\n(?=\{)")


def read_orbits(path: str | os.PathLike[str], *, terms: Sequence[ForceTerm] = ()) -> list[Orbit]:
    """From orbit records, the MPC's lines for minor planets and comets, or JPL's SBDB JSON.

    An orbit that was fitted with `terms` of your own needs them again; their values come from the
    file. The record of a failed fit holds no orbit, and gives a warning.
    """
    entries = []
    for entry in _entries(path, terms):
        if isinstance(entry, InputError):
            raise entry
        entries.append(entry)
    if failed := [entry.object for entry in entries if isinstance(entry, Failure)]:
        warnings.warn(f"{path} has no orbit for {', '.join(failed)}: the fit failed", stacklevel=2)
    return [entry for entry in entries if isinstance(entry, Orbit)]


def stream_orbits(
    path: str | os.PathLike[str], *, terms: Sequence[ForceTerm] = ()
) -> Iterator[Orbit | Failure]:
    """`read_orbits` for a catalogue of any size, which is read only as far as it is used.

    A failed fit, or an entry that cannot be read, gives a `Failure` in its place. The orbits can go
    straight to `propagate_catalogue` or `predict_catalogue`, which hand such failures on.
    """
    for entry in _entries(path, terms):
        yield Failure("", str(entry)) if isinstance(entry, InputError) else entry


def write_orbits(
    path: str | os.PathLike[str],
    orbits: Orbit | OrbitFit | Iterable[Orbit | OrbitFit | Failure],
    *,
    format: Literal["json", "mpc"] = "json",
) -> None:
    """Replace a file, in one step, with a line for each orbit, fit or failure.

    The MPC's format holds only rounded elements, at the nearest midnight, and no failures.
    """
    if format not in ("json", "mpc"):
        raise InputError(f"there is no format {format!r}: choose json or mpc")
    items = iter([orbits] if isinstance(orbits, Orbit | OrbitFit) else orbits)
    with replacing(Path(path)) as write:
        while block := list(itertools.islice(items, _WRITTEN_AT_ONCE)):
            write((_as_json(block) if format == "json" else _as_mpc(block)).encode())


def _as_json(items: list[Orbit | OrbitFit | Failure]) -> str:
    others = iter(orbit_records([x for x in items if not isinstance(x, OrbitFit)]))
    return json_lines(orbit_record(x) if isinstance(x, OrbitFit) else next(others) for x in items)


def _as_mpc(items: list[Orbit | OrbitFit | Failure]) -> str:
    found = (x.orbit if isinstance(x, OrbitFit) else x for x in items)
    return mpc_lines([x for x in found if isinstance(x, Orbit)])


def _entries(
    path: str | os.PathLike[str], terms: Sequence[ForceTerm]
) -> Iterator[Orbit | Failure | InputError]:
    """With the error in place of each that cannot be read. If none can, the first is raised."""
    source, is_json = source_name(path), False
    for piece in read_pieces(path, _is_a_record):
        if is_first := piece.first_line == 1:
            is_json = piece.text.lstrip()[0] in "[{"
        entries = list(_in_json(source, piece, terms) if is_json else mpc_orbits(source, piece))
        if is_first and all(isinstance(x, InputError) for x in entries):
            none = InputError(f"{source} has no orbits: make some with diffmech fit -o")
            raise next((x for x in entries if isinstance(x, InputError)), none)
        yield from entries


def _is_a_record(line: str) -> bool:
    """Whether it is a whole one, in either format."""
    if line.startswith("{"):
        return line.rstrip().endswith("}")
    return resembles_an_orbit(line) and "," not in line[:100]


def _in_json(
    source: str, piece: Piece, terms: Sequence[ForceTerm]
) -> Iterator[Orbit | Failure | InputError]:
    """Where records stand one to a line, broken JSON in one does not hide the rest."""
    lines, first_line = piece.text.strip().split("\n"), piece.first_line
    by_line = first_line > 1 or (
        lines[0].startswith("{") and 2 * sum(x.startswith("{") for x in lines) > len(lines)
    )
    for text in _BEFORE_A_RECORD.split(piece.text) if by_line else [piece.text]:
        try:
            for line, value in json_values(source, text, first_line):
                for each in value if type(value) is list else [value]:
                    yield _entry(each, terms, source, line)
        except InputError as broken:
            yield broken
        first_line += text.count("\n") + 1


def _entry(
    value: Any, terms: Sequence[ForceTerm], source: str, line: int
) -> Orbit | Failure | InputError:
    try:
        if not isinstance(value, dict):
            raise InputError('this is not an orbit: write {"epoch_jd_tdb": ..., "state": [...]}')
        return from_sbdb(value) if "orbit" in value else from_record(value, terms)
    except InputError as problem:
        return line_error(source, line, problem)
