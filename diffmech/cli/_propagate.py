"""`diffmech propagate`."""

import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import typer

from ..determination import Orbit
from ..determination._journey import Journey
from ..io import orbit_record, write_orbits
from ..io._orbits._files import read_entries
from ..io._orbits._records import Failure, json_lines
from ..io._output import prepare_outputs, write_whole
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ._arguments import blaming
from ._report import report


def propagate(
    orbits: Path, to: list[float], json: bool, output: Path | None, mpc: Path | None
) -> None:
    with blaming("--to"):
        require_covered(np.subtract(to, J2000))
    prepare_outputs([output, mpc], [orbits])
    records, reached = [], []
    for entry in read_entries(orbits):
        for orbit, record in (
            [(None, entry.record)] if isinstance(entry, Failure) else _go(entry, to)
        ):
            records.append(record)
            reached += [orbit] if orbit else []
            sys.stdout.write(json_lines([record]) if json else report(record, with_state=True))
            sys.stdout.flush()
    if output is not None:
        write_whole(output, json_lines(records).encode())
    if mpc is not None:
        write_orbits(mpc, reached, format="mpc")
    raise typer.Exit(int(len(reached) < len(records)))


def _go(start: Orbit, jd_tdb: list[float]) -> Iterator[tuple[Orbit | None, dict[str, Any]]]:
    journey = Journey(start, np.subtract(jd_tdb, J2000))
    for row, epoch in enumerate(jd_tdb):
        orbit = None
        if problem := journey.problem(row):
            record = Failure(start.object, problem).record | {"epoch_jd_tdb": epoch}
        else:
            orbit = dataclasses.replace(journey.orbit(row), epoch_jd_tdb=epoch)
            record = orbit_record(orbit)
        record["close_approaches"] = [x._asdict() for x in journey.approaches_before(row)]
        if (shares := journey.impact_probabilities(row)) is not None:
            record["impact_probabilities"] = shares
        yield orbit, record
