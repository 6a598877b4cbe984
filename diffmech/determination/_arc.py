"""Observations as the least-squares problem that is compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from numpy.typing import NDArray

from ..fitting import fit
from ..orbits import AbstractElements
from ..sky._astrometry import offsets, seen_from
from ..sky._constants import GM_SUN
from ..sky._de440 import sun_state
from ..sky._ephemeris import Ephemeris
from ..sky._forces import trajectory
from ..sky._frames import from_heliocentric_ecliptic, to_heliocentric_ecliptic
from ..solvers._stored import stored
from ._observations import Observations

IGNORED = 2.0**-100
"""A weight too small to count. What carries it is still computed, and can be recovered exactly."""

_LM_STEPS, _OPTAX_STEPS = 60, 5000


class Method(NamedTuple):
    """How to search: with which optimiser, and in which elements. `None` is LM, and the state."""

    optimizer: optax.GradientTransformation | None = None
    elements: type[AbstractElements] | None = None


class Arc(NamedTuple):
    """Observations padded to a fixed number of rows, the last of which is always spare.

    The state at that row's time follows the residuals, with the weight `IGNORED`. So the one
    program, which takes seconds to compile, also carries an orbit to another epoch.
    """

    ephemeris: Ephemeris
    t0: Any
    sun: Any
    ts: Any
    observers: Any
    ra: Any
    dec: Any
    weights: Any

    @classmethod
    def of(
        cls, found: Observations, weights: NDArray, ephemeris: Ephemeris, epoch: float, size: int
    ) -> "Arc":
        rows = np.resize(np.arange(len(found)), size)  # repeated times are free to integrate
        zero = float(ephemeris.epoch)
        return cls(
            ephemeris=ephemeris,
            t0=np.float64(epoch - zero),
            sun=sun_state(epoch),
            ts=found.tdb[rows] - zero,
            observers=found.observer[rows],
            ra=found.ra[rows],
            dec=found.dec[rows],
            weights=np.pad(weights, ((0, size - len(found)), (0, 0))),
        )

    def fit(self, state: NDArray, method: Method) -> tuple[NDArray, NDArray, NDArray, bool]:
        """The best state, its covariance, the weighted residuals, and whether it converged."""
        start: Any = state
        if method.elements is not None:
            start = method.elements.from_state(*to_heliocentric_ecliptic(state, self.sun), GM_SUN)
        if method == Method():
            found = _default_search(start, self, np.int32(_LM_STEPS))
        else:
            limit = _LM_STEPS if method.optimizer is None else _OPTAX_STEPS
            found = _search(start, self, limit, method.optimizer)
        state, covariance, residuals, _, converged = map(np.asarray, found)
        return state, covariance, residuals[:-6].reshape(-1, 2), bool(converged)

    def flow(self, state: NDArray, epoch: float) -> tuple[NDArray, NDArray]:
        """The state at `epoch`, and its derivatives with respect to `state`."""
        ts = np.append(self.ts[:-1], epoch - float(self.ephemeris.epoch))
        found = _default_search(state, self._replace(ts=ts), np.int32(0))
        return np.asarray(found[2])[-6:] / IGNORED, np.asarray(found[3]) / IGNORED


def _state(params: Any, sun: Array) -> Array:
    if isinstance(params, AbstractElements):
        return from_heliocentric_ecliptic(*params.to_state(GM_SUN), sun)
    return params


def _residuals(params: Any, arc: Arc) -> tuple[Array, Array, Array]:
    path = trajectory(arc.ephemeris, _state(params, arc.sun), arc.t0, arc.ts)
    misses = offsets(arc.ra, arc.dec, seen_from(arc.observers, path, arc.ephemeris))
    return misses * arc.weights, IGNORED * path.q[-1], IGNORED * path.v[-1]


def _search(start: Any, arc: Arc, limit: Any, optimizer: Any = None) -> tuple[Array, ...]:
    found = fit(_residuals, start, arc, optimizer=optimizer, max_steps=limit, throw=False)
    covariance = found.covariance
    if isinstance(start, AbstractElements):
        jacobian = jnp.column_stack(jax.tree.leaves(jax.jacfwd(_state)(found.params, arc.sun)))
        covariance = jacobian @ covariance @ jacobian.T
    return _state(found.params, arc.sun), covariance, found.residuals, found.jacobian[-6:], found.ok


_default_search = stored(_search)
