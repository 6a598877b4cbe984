"""From clock times and sites to TDB and barycentric places, for all records at once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...determination._observations import Observations, Radar
from ...sky._constants import SECONDS_PER_DAY
from ...sky._dates import Clock
from ...sky._de440 import DE440_SPAN, body_state
from ...sky._sites import geocentric_positions
from ...sky._time import day_length, utc_to_tdb
from .._text import line_error
from ._rows import Echo, Position, Record, fixed_site


def reduce_positions(records: Sequence[Record]) -> Observations:
    rows = [x.content for x in records if isinstance(x.content, Position)]
    utc, tdb = _times(records, [row.time for row in rows])
    numbers = [(*x.ra, *x.dec, *x.fixed, *x.celestial, *x.errors, x.magnitude) for x in rows]
    angles, fixed, celestial, errors, magnitude = np.split(
        np.reshape(numbers, (-1, 15)), [4, 7, 10, 14], axis=1
    )
    ra, ra_digit, dec, dec_digit = angles.T
    time_digit = np.array([row.time.resolution for row in rows]) / SECONDS_PER_DAY
    return Observations(
        *("", tdb, ra, dec),
        observer=body_state("earth", tdb)[0] + geocentric_positions(fixed, *utc) + celestial,
        sigma=errors[:, :2],
        correlation=errors[:, 2],
        time_sigma=errors[:, 3] / SECONDS_PER_DAY,
        resolution=np.stack([ra_digit * np.cos(dec), dec_digit, time_digit], axis=1),
        bias=np.zeros((len(rows), 2)),
        magnitude=magnitude[:, 0],
        site=np.array([row.site for row in rows], str),
        technique=np.array([row.technique for row in rows], str),
        catalogue=np.array([row.catalogue for row in rows], str),
        source=np.array([x.source for x in records], str),
        line=np.array([x.line for x in records], np.int64),
    )


def reduce_echoes(records: Sequence[Record]) -> Radar:
    rows = [x.content for x in records if isinstance(x.content, Echo)]
    if not rows:
        return Radar.empty()
    utc, tdb = _times(records, [row.time for row in rows])
    fixed = np.array([(fixed_site(x.transmitter), fixed_site(x.receiver), (0, 0, 1)) for x in rows])
    turned = np.stack([geocentric_positions(x, *utc) for x in fixed.swapaxes(0, 1)], axis=1)
    return Radar(
        tdb,
        is_doppler=np.array([row.is_doppler for row in rows]),
        value=np.array([row.value for row in rows]),
        sigma=np.array([row.sigma for row in rows]),
        frequency=np.array([row.frequency for row in rows]),
        dishes=turned[:, :2],
        pole=turned[:, 2],
        site=np.array([row.receiver for row in rows], str),
        source=np.array([x.source for x in records], str),
        line=np.array([x.line for x in records], np.int64),
    )


def _times(
    records: Sequence[Record], times: list[Clock]
) -> tuple[tuple[NDArray, NDArray], NDArray]:
    midnight, seconds, _ = np.reshape(times, (-1, 3)).T
    utc = midnight, seconds / day_length(midnight)
    tdb = utc_to_tdb(*utc)
    for row in np.flatnonzero((tdb < DE440_SPAN[0]) | (tdb > DE440_SPAN[1])).tolist():
        raise line_error(
            records[row].source,
            records[row].line,
            "the date is outside the planetary ephemeris DE440, which covers the years 1550 to "
            "2650: correct the year, or remove the line",
        )
    return utc, tdb
