"""An orbit through three observations, by the method of Lagrange and Gauss.

The three positions are coplanar, `r₁ = c₀ r₀ + c₂ r₂`, with weights made of Lagrange's f and g.
Their leading terms give an equation of degree eight for the middle distance from the Sun
(Mécanique analytique, VII.41-46). Each root is then refined with the exact f and g.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from ..sky._constants import EARTH_RADIUS, GM_SUN, J2000, SPEED_OF_LIGHT
from ..sky._de440 import sun_state
from ._observations import Observations
from ._orbit import Orbit
from ._two_body import heliocentric_observers, positions_after, unit_vectors

_REFINEMENTS = 12


def gauss_orbits(observations: Observations) -> list[Orbit]:
    """Every two-body orbit that the method finds through three observations. There can be none."""
    if len(observations) != 3:
        raise InputError(
            f"The method takes three observations, not {len(observations)}. "
            "Pick them, as in observations[[0, 5, 9]]."
        )
    epochs, states = heliocentric_candidates(observations, np.arange(3)[None])
    return [
        Orbit(J2000 + epoch, state + sun_state(epoch), object=observations.object)
        for epoch, state in zip(epochs, states, strict=True)
    ]


class _Triplets(NamedTuple):
    """`k` triplets; the second axis runs over the three observations."""

    times: NDArray  # from the middle one
    directions: NDArray
    observers: NDArray

    def ranges(self, c0: NDArray, c2: NDArray) -> NDArray:
        """The distances along the sight lines that make the positions coplanar."""
        weights = np.stack([c0, -np.ones_like(c0), c2], axis=1)
        target = -np.einsum("ki,kij->kj", weights, self.observers)
        return np.linalg.solve(self.directions.mT, target[..., None])[..., 0] / weights


def heliocentric_candidates(observations: Observations, rows: NDArray) -> tuple[NDArray, NDArray]:
    """The epochs and heliocentric states of all roots of all triplets `rows`, `(k, 3)`."""
    tdb, directions = observations.tdb[rows], unit_vectors(observations)[rows]
    usable = (np.diff(tdb) > 0).all(axis=1) & (np.abs(np.linalg.det(directions)) > 1e-15)
    observers = heliocentric_observers(observations[rows.ravel()]).reshape(-1, 3, 3)
    triplets = _Triplets(*(x[usable] for x in (tdb - tdb[:, 1:2], directions, observers)))
    which, distances = _roots(triplets)
    if len(which) == 0:
        return np.zeros(0), np.zeros((0, 6))
    states, good = _refine(_Triplets(*(x[which] for x in triplets)), distances)
    return tdb[usable, 1][which][good], states[good]


def _series_weights(times: NDArray, pull: NDArray | float) -> tuple[NDArray, NDArray]:
    """`c₀` and `c₂` to first order in `pull = mu / r³`."""
    before, after, span = -times[:, 0], times[:, 2], times[:, 2] - times[:, 0]
    return (
        after / span * (1 + pull * (span**2 - after**2) / 6),
        before / span * (1 + pull * (span**2 - before**2) / 6),
    )


def _roots(triplets: _Triplets) -> tuple[NDArray, NDArray]:
    """For each root, the number of its triplet and the distance from the Sun."""
    # The middle range is a + b / r³, and r² = range² + 2 range along + observer².
    a = triplets.ranges(*_series_weights(triplets.times, 0.0))[:, 1]
    b = triplets.ranges(*_series_weights(triplets.times, GM_SUN))[:, 1] - a
    observer = triplets.observers[:, 1]
    along = np.sum(triplets.directions[:, 1] * observer, axis=1)
    octics = np.zeros((len(a), 9))
    octics[:, 0] = -1
    octics[:, 2] = a**2 + 2 * a * along + np.sum(observer**2, axis=1)
    octics[:, 5], octics[:, 8] = 2 * b * (a + along), b**2
    # Truncation and noise can turn two close roots into a complex pair, so those count too.
    found = [
        (k, root.real)
        for k, octic in enumerate(octics)
        for root in np.roots(octic)
        if 0 <= root.imag < 0.2 * root.real and a[k] + b[k] / root.real**3 > 0
    ]
    return np.array([k for k, _ in found], int), np.array([r for _, r in found])


def _refine(triplets: _Triplets, distances: NDArray) -> tuple[NDArray, NDArray]:
    """Iterate on f and g with light time, and keep for each root the state that fits best."""
    pull, times = GM_SUN / distances[:, None] ** 3, triplets.times
    f, g = 1 - pull * times**2 / 2, times - pull * times**3 / 6
    best, least = np.zeros((len(times), 6)), np.full(len(times), np.inf)
    weights = _series_weights(times, pull[:, 0])
    with np.errstate(all="ignore"):  # a root that diverges turns to NaN, and is never the best
        for _ in range(_REFINEMENTS):
            ranges = triplets.ranges(*weights)
            places = triplets.observers + ranges[..., None] * triplets.directions
            r, v = places[:, 1], f[:, :1] * places[:, 2] - f[:, 2:] * places[:, 0]
            v /= (f[:, 0] * g[:, 2] - f[:, 2] * g[:, 0])[:, None]
            delay = ranges / SPEED_OF_LIGHT
            reached = positions_after(np.hstack([r, v]), times - delay + delay[:, 1:2])
            miss = (np.linalg.norm(reached - places, axis=-1) / ranges).sum(axis=1)
            better = (miss < least) & (ranges > EARTH_RADIUS / 10).all(axis=1)
            best[better] = np.hstack([r + delay[:, 1:2] * v, v])[better]
            least[better] = miss[better]

            normal = np.cross(r, v)[:, None]
            normal /= np.sum(normal**2, axis=-1, keepdims=True)
            f = np.sum(np.cross(reached, v[:, None]) * normal, axis=-1)
            g = np.sum(np.cross(r[:, None], reached) * normal, axis=-1)
            area = f[:, 0] * g[:, 2] - f[:, 2] * g[:, 0]
            weights = g[:, 2] / area, -g[:, 0] / area
    return best, np.isfinite(least)
