"""Observations from files in the Minor Planet Center's 80-column format."""

import dataclasses
import os

import numpy as np

from diffmech._errors import InputError
from diffmech.determination._observations import Observations, SetAside
from diffmech.io._designations import object_names
from diffmech.io._obs80_records import Measurement, Record, read_records
from diffmech.io._text import line_error
from diffmech.sky._constants import SECONDS_PER_DAY
from diffmech.sky._de440 import DE440_SPAN, body_state
from diffmech.sky._sites import geocentric_positions
from diffmech.sky._time import day_length, utc_to_tdb


@dataclasses.dataclass
class _Object:
    """What has been gathered for one object."""

    rows: dict[Measurement, int] = dataclasses.field(default_factory=dict)
    set_aside: list[SetAside] = dataclasses.field(default_factory=list)


def read_observations(*paths: str | os.PathLike[str]) -> list[Observations]:
    """The optical astrometry in 80-column files: one item per object, in order of appearance.

    Radar, deleted and repeated records go to their object's `set_aside`, so an object can have no
    observations. A line that cannot be read raises `InputError` with its file and number.
    """
    if not paths:
        raise InputError("no file was given: name at least one in the MPC's 80-column format")
    records = [record for path in paths for record in read_records(os.fspath(path))]
    names = object_names(record.designation for record in records)
    objects: dict[str, _Object] = {}
    kept: list[Record] = []
    measurements: list[Measurement] = []
    for record in records:
        name, content = names[record.designation], record.content
        if name is None:
            raise line_error(
                record.source,
                record.lines[0],
                f"other lines give {record.designation.name} more than one number: correct them, "
                "or write the right number on this line",
            )
        gathered = objects.get(name) or objects.setdefault(name, _Object())
        if isinstance(content, Measurement) and content in gathered.rows:
            original = kept[gathered.rows[content]]
            content = f"a duplicate of {original.source}, line {original.lines[0]}"
        if isinstance(content, str):
            gathered.set_aside += [SetAside(record.source, n, content) for n in record.lines]
        else:
            gathered.rows[content] = len(kept)
            kept.append(record)
            measurements.append(content)
    everything = _reduce(kept, measurements)
    return [_select(everything, name, gathered) for name, gathered in objects.items()]


def _reduce(records: list[Record], measurements: list[Measurement]) -> Observations:
    """Times and observers for all objects at once, in the order of the files."""
    midnight = np.array([m.midnight for m in measurements])
    # The format's day has 86400 s even when it ends with a leap second; ERFA's does not.
    fraction = np.array([m.fraction for m in measurements]) * SECONDS_PER_DAY / day_length(midnight)
    tdb = utc_to_tdb(midnight, fraction)
    outside = np.flatnonzero((tdb < DE440_SPAN[0]) | (tdb > DE440_SPAN[1]))
    if outside.size:
        raise line_error(
            records[outside[0]].source,
            records[outside[0]].lines[0],
            "the date is outside the planetary ephemeris DE440, which covers the years 1550 to "
            "2650: correct the year, or remove the line",
        )
    numbers = np.reshape([(*m.ra, *m.dec, *m.fixed, *m.celestial) for m in measurements], (-1, 10))
    ra, ra_digit, dec, dec_digit = numbers[:, :4].T
    geocentric = geocentric_positions(numbers[:, 4:7], midnight, fraction) + numbers[:, 7:]
    return Observations(
        object="",
        tdb=tdb,
        ra=ra,
        dec=dec,
        observer=body_state("earth", tdb)[0] + geocentric,
        site=np.array([m.site for m in measurements], dtype=str),
        technique=np.array([record.technique for record in records], dtype=str),
        catalogue=np.array([record.catalogue for record in records], dtype=str),
        resolution=np.stack([ra_digit * np.cos(dec), dec_digit], axis=1),
        source=np.array([record.source for record in records], dtype=str),
        line=np.array([record.lines[0] for record in records], dtype=np.int64),
    )


def _select(everything: Observations, name: str, gathered: _Object) -> Observations:
    rows = np.fromiter(gathered.rows.values(), dtype=np.int64)
    by_time = rows[np.argsort(everything.tdb[rows], kind="stable")]
    return dataclasses.replace(
        everything[by_time], object=name, set_aside=tuple(gathered.set_aside)
    )
