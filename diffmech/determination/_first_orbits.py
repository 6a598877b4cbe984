"""Choosing where in an arc to begin, and the orbits with which to begin there."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..sky._de440 import sun_state
from ._gauss import heliocentric_candidates
from ._observations import Observations
from ._two_body import misses

# Lengths in days, the most often useful first: a main-belt opposition, a near-Earth object's
# passage, a distant object's years, a close flyby.
_WINDOWS = (60.0, 15.0, 400.0, 4.0, 1500.0, 1.0, 0.2)
_PLACES_PER_LENGTH = 2
# Where in a window a triplet's observations lie. They differ, so no one outlier spoils them all.
_TRIPLETS = (
    *((0.0, 0.5, 1.0), (0.1, 0.4, 0.9), (0.05, 0.65, 0.95), (0.0, 0.3, 0.6), (0.4, 0.7, 1.0)),
    *((0.25, 0.5, 0.75), (0.0, 0.15, 0.3), (0.7, 0.85, 1.0), (0.4, 0.5, 0.6)),
)
_SCORED_OBSERVATIONS = 24
_MOST_GUESSES = 4


class Guess(NamedTuple):
    """A barycentric state at `epoch`, in days since J2000."""

    epoch: float
    state: NDArray[np.float64]
    miss: float = 0.0
    """The typical angle by which its conic misses the observations."""


def windows(tdb: NDArray[np.float64]) -> Iterator[NDArray[np.bool_]]:
    """Stretches of the arc from which to start, the most promising first."""
    seen = set()
    for rank in range(_PLACES_PER_LENGTH):
        for length in (*_WINDOWS, np.inf):
            ends = np.searchsorted(tdb, tdb + length, side="right")
            merit = _merit(tdb, ends, length)
            for _ in range(rank):
                merit[np.abs(tdb - tdb[merit.argmax()]) <= length] = 0
            first = int(merit.argmax())
            if merit[first] > 0 and (first, ends[first]) not in seen:
                seen.add((first, ends[first]))
                yield (tdb >= tdb[first]) & (tdb <= tdb[ends[first] - 1])


def _merit(tdb: NDArray, ends: NDArray, length: float) -> NDArray:
    """For the window that starts at each observation: long, and visited often."""
    visit = np.cumsum(np.diff(tdb, prepend=tdb[0]) > min(length / 30, 0.5))
    visits = visit[ends - 1] - visit + 1
    enough = ends - np.arange(len(tdb)) >= 3
    return enough * np.sqrt(tdb[ends - 1] - tdb) * visits**2


def guesses(observations: Observations) -> list[Guess]:
    """Distinct orbits from all roots of several triplets, those that fit the window best first."""
    tdb, fractions = observations.tdb, np.array(_TRIPLETS)
    by_time = np.abs(tdb - (tdb[0] + fractions[..., None] * (tdb[-1] - tdb[0]))).argmin(axis=-1)
    by_count = np.round(fractions * (len(tdb) - 1)).astype(int)
    rows = np.unique(np.concatenate([by_time, by_count]), axis=0)
    epochs, states = heliocentric_candidates(observations, rows)
    if len(epochs) == 0:
        return []
    sample = observations[np.union1d(by_time, _spread(len(tdb), _SCORED_OBSERVATIONS))]
    scores = np.mean(np.log(misses(states, epochs, sample) + 5e-6), axis=1)  # robust, floor of 1″
    found = [Guess(t, state + sun_state(t)) for t, state in zip(epochs, states, strict=True)]
    observers = observations.observer[np.searchsorted(tdb, epochs)]
    log_ranges = np.log(np.linalg.norm([g.state[:3] for g in found] - observers, axis=1))
    chosen: list[int] = []
    for k in np.argsort(scores)[: np.isfinite(scores).sum()]:
        if all(abs(log_ranges[k] - log_ranges[other]) > 0.2 for other in chosen):
            chosen.append(k)
    return [found[k]._replace(miss=np.exp(scores[k])) for k in chosen[:_MOST_GUESSES]]


def _spread(count: int, most: int) -> NDArray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
