"""`diffmech propagate`."""

import contextlib
import functools
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer

from ..determination import Failure, Orbit
from ..determination._catalogues._orbits import in_blocks
from ..determination._prediction._propagation import Propagation, checked_times
from ..io import stream_orbits
from ..io._orbits._mpc_line import writable_mpc_lines
from ..io._orbits._records import failure_record, json_lines, orbit_records
from ..io._output import prepare_outputs, replacing
from ..sky._constants import J2000
from ._arguments import blaming
from ._display import counted
from ._report import report


class _Arrival(NamedTuple):
    """One orbit at one time."""

    orbit: Orbit | Failure
    record: dict[str, Any]


def propagate(
    orbits: Path, to: list[float], json: bool, output: Path | None, mpc: Path | None
) -> None:
    with blaming("--to"):
        tdb = checked_times(np.subtract(to, J2000))
    prepare_outputs([output, mpc], [orbits])
    blocks = in_blocks(
        stream_orbits(orbits),
        tdb,
        "approaches",
        functools.partial(_arrivals, to),
        lambda failure: [_Arrival(failure, failure_record(failure))],
    )
    failed = False
    with contextlib.ExitStack() as files:
        save, save_lines = (x and files.enter_context(replacing(x)) for x in (output, mpc))
        for block in counted(blocks, "orbits"):
            records = [x.record for arrivals in block for x in arrivals]
            reached = [x.orbit for own in block for x in own if isinstance(x.orbit, Orbit)]
            failed |= len(reached) < len(records)
            lines = json_lines(records) if json or save else ""
            reports = (report(record, with_state=True) for record in records)
            sys.stdout.write(lines if json else "".join(reports))
            sys.stdout.flush()
            if save:
                save(lines.encode())
            if save_lines:
                written, left_out = writable_mpc_lines(reached)
                save_lines(written.encode())
                for name, cause in left_out:
                    warnings.warn(f"{name or 'an orbit'} is not in {mpc}: {cause}", stacklevel=1)
                    failed = True
    raise typer.Exit(int(failed))


def _arrivals(jd_tdb: list[float], carried: Propagation) -> list[list[_Arrival]]:
    later, approaches = carried.later_orbits(jd_tdb), carried.approaches()
    records = iter(orbit_records([orbit for orbits in later for orbit in orbits]))

    def arrival(number: int, row: int) -> _Arrival:
        record = next(records) | {"epoch_jd_tdb": jd_tdb[row]}
        met = approaches[number][row] if number in approaches else []
        record["close_approaches"] = [x._asdict() for x in met]
        if (shares := carried.impact_probabilities(number, row)) is not None:
            record["impact_probabilities"] = shares
        return _Arrival(later[number][row], record)

    return [[arrival(number, row) for row in range(len(jd_tdb))] for number in range(len(later))]
