"""`diffmech predict`."""

import sys
from pathlib import Path
from typing import Any

import typer

from ..determination import Failure
from ..determination._catalogues._orbits import in_blocks
from ..determination._prediction._predict import Observer, predictions
from ..determination._prediction._propagation import Propagation
from ..io import stream_orbits
from ..io._orbits._records import FORMAT_VERSION, failure_record, json_lines
from ..sky._sites import site_position
from ._arguments import blaming
from ._display import counted
from ._ephemeris_table import ephemeris_table

Records = list[dict[str, Any]]


def predict(orbits: Path, site: str, at: list[str], json: bool) -> None:
    with blaming("--site"):
        site_position(site := site.upper())
    with blaming("--at"):
        observer = Observer.at(site, at)

    def failed_at(failure: Failure, utc: str) -> dict[str, Any]:
        return failure_record(failure) | {"site": site, "utc": utc}

    def records_of(carried: Propagation) -> list[Records]:
        model, found = {"model": carried.model.describe()}, []
        for orbit, seen in zip(carried.orbits, predictions(carried, observer), strict=True):
            heading = {"format_version": FORMAT_VERSION, "object": orbit.object}
            heading |= {"status": orbit.quality.status, "site": site}
            heading |= {"message": orbit.quality.message} if orbit.quality.message else {}
            found.append(
                [
                    failed_at(x, utc) if isinstance(x, Failure) else heading | x._asdict() | model
                    for utc, x in zip(at, seen, strict=True)
                ]
            )
        return found

    def records_of_failure(failure: Failure) -> Records:
        return [failed_at(failure, utc) for utc in at]

    failed = False
    blocks = in_blocks(
        stream_orbits(orbits), observer.tdb, "impacts", records_of, records_of_failure
    )
    for block in counted(blocks, "orbits"):
        failed |= any(record["status"] == "failed" for records in block for record in records)
        sys.stdout.write("".join(map(json_lines if json else ephemeris_table, block)))
        sys.stdout.flush()
    raise typer.Exit(int(failed))
