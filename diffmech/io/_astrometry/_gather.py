"""Records from any number of files, gathered by object and rid of repeats."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ...determination._observations import Observations, SetAside
from .._designations import object_names
from .._text import line_error
from ._formats import read_records
from ._reduction import reduce_echoes, reduce_positions
from ._rows import Echo, Position, Record


@dataclasses.dataclass
class _Object:
    """The numbers of its rows among all positions and all echoes."""

    positions: list[int] = dataclasses.field(default_factory=list)
    echoes: list[int] = dataclasses.field(default_factory=list)
    sources: dict[Hashable, str] = dataclasses.field(default_factory=dict)
    set_aside: list[SetAside] = dataclasses.field(default_factory=list)


def read_observations(*sources: Any) -> list[Observations]:
    """The astrometry in files of any mix of formats: one item per object, in order of appearance.

    A source is a path, `-` for standard input, or an astropy or pandas table with ADES's columns.
    Records that are deleted, repeated or from an unknown place go to their object's `set_aside`,
    so an object can have no observations. A line that cannot be read raises `InputError` with its
    file and number.
    """
    if not sources:
        raise InputError("no file was given: name at least one, in ADES or the 80-column format")
    records = [record for i, given in enumerate(sources, 1) for record in read_records(given, i)]
    names = object_names(record.designation for record in records)
    objects: dict[str, _Object] = collections.defaultdict(_Object)
    positions: list[Record] = []
    echoes: list[Record] = []
    for record in records:
        source, line, designation, content = record
        if (name := names[designation]) is None:
            raise line_error(
                source,
                line,
                f"other lines give {designation.name} more than one number: correct them, or write "
                "the right number on this line",
            )
        gathered = objects[name]
        if isinstance(content, str):
            gathered.set_aside.append(SetAside(source, line, content))
        elif (key := _identity(content)) in gathered.sources:
            gathered.set_aside.append(SetAside(source, line, _duplicate(gathered.sources[key])))
        else:
            gathered.sources[key] = source
            is_echo = isinstance(content, Echo)
            own, kept = (gathered.echoes, echoes) if is_echo else (gathered.positions, positions)
            own.append(len(kept))
            kept.append(record)
    optical, radar = reduce_positions(positions), reduce_echoes(echoes)
    return [
        _without_copies(
            dataclasses.replace(
                optical[np.array(gathered.positions, int)]._sorted(),
                object=name,
                radar=radar[np.array(gathered.echoes, int)]._sorted(),
                set_aside=tuple(gathered.set_aside),
            )
        )
        for name, gathered in objects.items()
    ]


def _identity(content: Position | Echo) -> Hashable:
    if isinstance(content, Echo):
        return content.time, content.is_doppler, content.receiver, content.transmitter
    return content[:6]


def _duplicate(source: str) -> str:
    return f"a duplicate of a record in {source}"


def _without_copies(found: Observations) -> Observations:
    """Of one measurement that two files round differently, the copy with its errors stays."""
    order = np.lexsort((found.tdb, found.site))
    a, b = order[:-1], order[1:]
    east = ((found.ra[a] - found.ra[b] + np.pi) % (2 * np.pi) - np.pi) * np.cos(found.dec[a])
    apart = np.abs([east, found.dec[a] - found.dec[b], found.tdb[a] - found.tdb[b]]).T
    same = (apart <= 0.501 * (found.resolution[a] + found.resolution[b])).all(axis=1)
    same &= (found.site[a] == found.site[b]) & (found.source[a] != found.source[b])
    if not same.any():
        return found
    a, b = a[same], b[same]
    merit: NDArray = np.isfinite(found.sigma[:, 0]) - found.resolution[:, 2]
    better, worse = np.where(merit[b] > merit[a], [b, a], [a, b])
    worse, first = np.unique(worse, return_index=True)
    copies = (
        SetAside(str(found.source[i]), int(found.line[i]), _duplicate(found.source[j]))
        for i, j in zip(worse, better[first], strict=True)
    )
    kept = found[np.setdiff1d(np.arange(len(found)), worse)]
    return dataclasses.replace(kept, set_aside=(*found.set_aside, *copies))
