"""Kepler's motion about the Sun for NumPy batches of any size, with one compilation."""

import jax
import numpy as np
from numpy.typing import NDArray

from ..orbits import propagate
from ..sky._constants import GM_SUN, SPEED_OF_LIGHT
from ..sky._de440 import body_state
from ..solvers._stored import stored
from ._observations import Observations

_CHUNK = 256


@stored
def _propagate(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda row: propagate(row[:3], row[3:6], row[6], GM_SUN))(rows)


def _positions_after(states: NDArray, dt: NDArray) -> NDArray:
    """Where heliocentric `states` `(k, 6)` are after each of their times `dt` `(k, n)`."""
    rows = np.column_stack([np.repeat(states, dt.shape[1], axis=0), dt.ravel()])
    chunks = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, 7))
    found = np.reshape([_propagate(chunk)[0] for chunk in chunks], (-1, 3))
    return found[: len(rows)].reshape(*dt.shape, 3)


def unit_vectors(observations: Observations) -> NDArray:
    """The observed directions, `(n, 3)`."""
    ra, dec = observations.ra, observations.dec
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def heliocentric_observers(observations: Observations) -> NDArray:
    return observations.observer - body_state("sun", observations.tdb)[0]


def directions_after(states: NDArray, dt: NDArray, observers: NDArray) -> NDArray:
    """The unit vectors `(k, n, 3)` along which heliocentric `observers` then see the bodies."""
    delay = np.linalg.norm(_positions_after(states, dt) - observers, axis=-1) / SPEED_OF_LIGHT
    lines = _positions_after(states, dt - delay) - observers
    return lines / np.linalg.norm(lines, axis=-1, keepdims=True)


def misses(states: NDArray, epochs: NDArray, observations: Observations) -> NDArray:
    """The angles `(k, n)` by which heliocentric two-body orbits miss the observations."""
    dt, observers = observations.tdb[None] - epochs[:, None], heliocentric_observers(observations)
    seen = directions_after(states, dt, observers)
    return np.linalg.norm(seen - unit_vectors(observations), axis=-1)
