"""`diffmech predict`."""

import sys
from pathlib import Path
from typing import Any

import typer

from ..determination import Orbit
from ..determination._orbit import model_of
from ..determination._predict import predictions
from ..io._orbits._files import read_entries
from ..io._orbits._records import FORMAT_VERSION, Failure, json_lines
from ..sky import parse_utc, utc_to_tdb
from ..sky._de440 import require_covered
from ..sky._sites import site_position
from ._arguments import blaming
from ._ephemeris_table import ephemeris_table


def predict(orbits: Path, site: str, at: list[str], json: bool) -> None:
    with blaming("--site"):
        site_position(site := site.upper())
    with blaming("--at"):
        require_covered(utc_to_tdb(*zip(*map(parse_utc, at), strict=True)))
    failed = False
    for entry in read_entries(orbits):
        records = _records(entry, site, at)
        failed |= any(record["status"] == "failed" for record in records)
        sys.stdout.write(json_lines(records) if json else ephemeris_table(records))
        sys.stdout.flush()
    raise typer.Exit(int(failed))


def _records(entry: Orbit | Failure, site: str, utc: list[str]) -> list[dict[str, Any]]:
    if isinstance(entry, Failure):
        return [entry.record | {"site": site, "utc": time} for time in utc]
    heading = {"format_version": FORMAT_VERSION, "object": entry.object}
    heading |= {"status": entry.quality.status, "site": site}
    model = model_of(entry).describe()
    return [
        Failure(entry.object, found).record | {"site": site, "utc": time}
        if isinstance(found, str)
        else heading | found._asdict() | {"model": model}
        for time, found in zip(utc, predictions(entry, site, utc), strict=True)
    ]
