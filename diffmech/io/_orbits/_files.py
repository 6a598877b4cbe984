"""Reading a file of orbits in any format, and writing one."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

from ..._errors import InputError
from ...determination import Failure, Orbit, OrbitFit
from ...sky import ForceTerm
from .._output import replacing
from .._pieces import read_pieces
from .._text import source_name
from ._entries import Entry, Unusable
from ._json import is_json, json_orbits
from ._mpc import mpc_orbits, resembles_an_orbit
from ._mpc_line import mpc_lines
from ._records import json_lines, orbit_record, orbit_records
from ._rounding import is_rounded
from ._selection import Selection

Objects: TypeAlias = str | int | Iterable[str | int] | None

_WRITTEN_AT_ONCE = 4096
_MOST_LISTED = 10  # in a warning


def read_orbits(
    path: str | os.PathLike[str], *, terms: Sequence[ForceTerm] = (), objects: Objects = None
) -> list[Orbit]:
    """From orbit records, the MPC's lines for minor planets and comets, or JPL's SBDB JSON.

    An orbit that was fitted with `terms` of your own needs them again; their values come from the
    file. The record of a failed fit, or a published orbit whose epoch is outside DE440, gives a
    warning in place of an orbit. A damaged entry raises `InputError`; `stream_orbits` goes past it.
    """
    entries = list(_entries(path, terms, objects))
    unusable = [x for x in entries if isinstance(x, Unusable)]
    if damaged := next((x for x in unusable if x.is_damaged), None):
        raise damaged.error
    if errors := [f"{x.object or 'an entry'} is left out ({x.error})" for x in unusable]:
        warnings.warn(_listed(errors, "; "), stacklevel=2)
    if failed := [entry.object for entry in entries if isinstance(entry, Failure)]:
        warnings.warn(f"{path} has no orbit for {', '.join(failed)}: the fit failed", stacklevel=2)
    return [entry for entry in entries if isinstance(entry, Orbit)]


def stream_orbits(
    path: str | os.PathLike[str], *, terms: Sequence[ForceTerm] = (), objects: Objects = None
) -> Iterator[Orbit | Failure]:
    """`read_orbits` for a catalogue of any size, which is read only as far as it is used.

    A failed fit, or an entry that cannot be read, gives a `Failure` in its place. The orbits can go
    straight to `propagate_catalogue` or `predict_catalogue`, which hand such failures on.
    """
    for entry in _entries(path, terms, objects):
        yield Failure(entry.object, str(entry.error)) if isinstance(entry, Unusable) else entry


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
    path: str | os.PathLike[str], terms: Sequence[ForceTerm], objects: Objects
) -> Iterator[Entry]:
    """If none can be used, the first one's error is raised."""
    source, warned = source_name(path), False
    names = [str(x) for x in ([objects] if isinstance(objects, str | int) else objects or ())]
    wanted = Selection(names) if names else None
    blocks: Iterable[list[Entry]] = _blocks(path, terms, wanted)
    if wanted:  # a wrong name is refused before any work is done on the others
        blocks = [picked := list(itertools.chain.from_iterable(blocks))]
        # An entry too damaged to show its name may be the missing one, and is reported instead.
        if wanted.has_seen_any and all(x.object for x in picked):
            wanted.require_found(source)
    for number, entries in enumerate(blocks):
        if number == 0 and all(isinstance(x, Unusable) for x in entries):
            none = InputError(f"{source} has no orbits: make some with diffmech fit -o")
            raise next((x.error for x in entries if isinstance(x, Unusable)), none)
        rounded = [x for x in entries if isinstance(x, Orbit) and is_rounded(x)]
        if rounded and not warned:  # once: each has the message too
            listed = _listed([x.object or "an orbit" for x in rounded])
            warnings.warn(f"{source}, {listed}: {rounded[0].quality.message}", stacklevel=3)
            warned = True
        yield from entries


def _blocks(
    path: str | os.PathLike[str], terms: Sequence[ForceTerm], wanted: Selection | None
) -> Iterator[list[Entry]]:
    source, in_json = source_name(path), False
    for piece in read_pieces(path, _is_a_record):
        if piece.first_line == 1:
            in_json = is_json(piece.text)
        if in_json:
            yield list(json_orbits(source, piece, terms, wanted))
        else:
            yield mpc_orbits(source, piece, wanted)


def _listed(texts: list[str], between: str = ", ") -> str:
    more = len(texts) - _MOST_LISTED
    return between.join(texts[:_MOST_LISTED] + [f"and {more:,} more"] * (more > 0))


def _is_a_record(line: str) -> bool:
    """Whether it is a whole one, in either format."""
    if line.startswith("{"):
        return line.rstrip().endswith("}")
    return resembles_an_orbit(line) and "," not in line[:100]
