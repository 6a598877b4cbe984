"""Reading a file of orbits in any format, and writing one."""

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from ..._errors import InputError
from ...determination import Orbit, OrbitFit
from ...sky import ForceTerm
from .._output import write_whole
from .._text import json_values, line_error, read_text, source_name
from ._mpc import mpc_orbits
from ._mpc_line import mpc_line
from ._records import Failure, from_record, json_lines, orbit_record
from ._sbdb import from_sbdb


def read_orbits(path: str | os.PathLike[str], *, terms: Sequence[ForceTerm] = ()) -> list[Orbit]:
    """From orbit records, the MPC's lines for minor planets and comets, or JPL's SBDB JSON.

    An orbit that was fitted with `terms` of your own needs them again; their values come from the
    file. The record of a failed fit holds no orbit, and gives a warning.
    """
    entries = read_entries(path, terms)
    if failed := [entry.object for entry in entries if isinstance(entry, Failure)]:
        warnings.warn(f"{path} has no orbit for {', '.join(failed)}: the fit failed", stacklevel=2)
    return [entry for entry in entries if isinstance(entry, Orbit)]


def read_entries(
    path: str | os.PathLike[str], terms: Sequence[ForceTerm] = ()
) -> list[Orbit | Failure]:
    source, text = source_name(path), read_text(path)
    entries: list[Orbit | Failure] = []
    if text.lstrip()[0] not in "[{":
        entries += mpc_orbits(source, text)
    else:
        for line, value in json_values(source, text):
            try:
                entries += (_entry(x, terms) for x in (value if type(value) is list else [value]))
            except InputError as problem:
                raise line_error(source, line, problem) from None
    if not entries:
        raise InputError(f"{source} has no orbits: make some with diffmech fit -o")
    return entries


def write_orbits(
    path: str | os.PathLike[str],
    orbits: Orbit | OrbitFit | Iterable[Orbit | OrbitFit],
    *,
    format: Literal["json", "mpc"] = "json",
) -> None:
    """Replace a file, in one step, with a line for each orbit or fit.

    The MPC's format holds only rounded elements, at the nearest midnight, and no failed fits.
    """
    items = [orbits] if isinstance(orbits, Orbit | OrbitFit) else orbits
    if format == "json":
        text = json_lines(map(orbit_record, items))
    elif format == "mpc":
        found = (item.orbit if isinstance(item, OrbitFit) else item for item in items)
        text = "".join(mpc_line(orbit) + "\n" for orbit in found if orbit is not None)
    else:
        raise InputError(f"there is no format {format!r}: choose json or mpc")
    write_whole(Path(path), text.encode())


def _entry(value: Any, terms: Sequence[ForceTerm]) -> Orbit | Failure:
    if not isinstance(value, dict):
        raise InputError('this is not an orbit: write {"epoch_jd_tdb": ..., "state": [...]}')
    return from_sbdb(value) if "orbit" in value else from_record(value, terms)
