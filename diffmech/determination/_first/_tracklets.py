"""An arc as tracklets: the runs of observations, each within a night, of which it is made."""

import numpy as np
from numpy.typing import NDArray

from .._two_body import spread

BETWEEN_TRACKLETS = 0.3
"""In days."""

_LONGEST_RANGED = 3.0  # days, within which one place and rate on the sky describe a whole arc
_LONGEST_WINDOW = 60.0  # days, within which three nights nearly always give Lagrange's orbit
_CROWDED = 30  # observations, as of a close pass, whose parallax can give an orbit in one night
_FEW = 5  # tracklets, which can fit more than one count of revolutions


def tracklets(tdb: NDArray[np.float64]) -> list[NDArray[np.int64]]:
    """The rows of each, for increasing times."""
    return np.split(np.arange(len(tdb)), 1 + np.flatnonzero(np.diff(tdb) > BETWEEN_TRACKLETS))


def count_of_tracklets(tdb: NDArray[np.float64]) -> int:
    return 1 + int(np.count_nonzero(np.diff(tdb) > BETWEEN_TRACKLETS))


def can_be_linked(tdb: NDArray[np.float64]) -> bool:
    """Whether the arc is long enough for Lambert's problem to serve better than ranging."""
    return bool(np.ptp(tdb) > _LONGEST_RANGED and count_of_tracklets(tdb) > 1)


def is_sparse(tdb: NDArray[np.float64]) -> bool:
    """Whether the arc has so few tracklets that finding one orbit does not rule out another."""
    if is_well_sampled(tdb) or not can_be_linked(tdb):
        return False
    if np.ptp(tdb) <= _LONGEST_WINDOW:
        return count_of_tracklets(tdb) == 2
    return count_of_tracklets(tdb) < _FEW or not has_window(tdb)


def has_window(tdb: NDArray[np.float64]) -> bool:
    """Whether some part of the arc may give an orbit by itself."""
    starts = np.array([tdb[rows[0]] for rows in tracklets(tdb)])
    shortest = np.min(starts[2:] - starts[:-2], initial=np.ptp(tdb))
    return bool(shortest <= _LONGEST_WINDOW or len(tdb) > _CROWDED)


def is_well_sampled(tdb: NDArray[np.float64]) -> bool:
    return count_of_tracklets(tdb) > _FEW


def thinned(tdb: NDArray[np.float64], most: int) -> NDArray[np.int64]:
    """At most `most` rows, shared evenly among the tracklets, and with the ends of each."""
    if len(tdb) <= most:
        return np.arange(len(tdb))
    groups = tracklets(tdb)
    groups = [groups[k] for k in spread(len(groups), most // 2)]
    return np.concatenate([rows[spread(len(rows), most // len(groups))] for rows in groups])
