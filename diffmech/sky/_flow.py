"""A body's motion and its variations at any number of times, from one compiled program."""

from concurrent.futures import Future
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from .. import solvers
from .._compiler import Stored, as_kernel
from ..mechanics import Lagrangian
from ._forces import Forces, plain_body, small_body, step_limit
from ._model import Model, era_of, parameters, with_parameters

_TIMES = 128
_SMALL = 2.0**-150  # the size of the variations, at which they have no say in the steps

_Rows = Float[Array, "1+p 3"]


class Motion(NamedTuple):
    """Barycentric, at each of `n` times; NaN where the integration failed."""

    states: NDArray[np.float64]
    """`(n, 6)`"""
    accelerations: NDArray[np.float64]
    """`(n, 3)`"""
    partials: NDArray[np.float64]
    """`(n, 6, p)` with respect to the starting state, and then the model's `values`."""


def follow(model: Model, epoch: float, state: NDArray, tdb: NDArray) -> Motion:
    """The motion from `state` at `epoch` to the times `tdb`, which are in any order."""
    times, places = np.unique(tdb, return_inverse=True)
    start = np.vstack([state, _SMALL * np.eye(6 + len(model.names), 6)])
    earlier = np.searchsorted(times, epoch)
    back = _one_way(model, epoch, start, times[:earlier][::-1], -1)
    ahead = _one_way(model, epoch, start, times[earlier:], 1)
    rows, accelerations = (
        np.concatenate([x[::-1], y])[places] for x, y in zip(back, ahead, strict=True)
    )
    return Motion(rows[:, 0], accelerations, rows[:, 1:].mT / _SMALL)


def prepare_to_follow(model: Model) -> list[Future]:
    """Begin to compile what `follow` will call. A model with a user's terms has to wait for it."""
    forces, rows = model.forces(era_of(0.0, 1)[0]), np.zeros((7 + len(model.names), 6))
    return [] if model.terms else [_advance_stored.prepare(forces, 0.0, rows, np.zeros(_TIMES))]


def _one_way(
    model: Model, now: float, rows: NDArray, times: NDArray, direction: int
) -> tuple[NDArray, NDArray]:
    found = np.full((len(times), *rows.shape), np.nan)
    accelerations, done = np.full((len(times), 3), np.nan), 0
    advance = _advance_with_own_terms if model.terms else _advance_stored
    while done < len(times) and np.isfinite(rows).all():
        ephemeris, end = era_of(now, direction)
        piece = times[done : done + _TIMES]
        piece = piece[direction * piece <= direction * end]
        count, zero = len(piece), float(ephemeris.epoch)
        ts = np.full(_TIMES, piece[-1] if count else end)
        ts[:count] = piece
        result = advance(model.forces(ephemeris), now - zero, rows, ts - zero)
        reached, pulls = map(np.asarray, result)
        found[done : done + count], accelerations[done : done + count] = (
            reached[:count],
            pulls[:count],
        )
        now, rows, done = ts[-1], reached[-1], done + count
    return found, accelerations


def _pushes(t: Array, q: _Rows, v: _Rows, forces: Forces) -> _Rows:
    """The acceleration in the first row, and in the others its variations by autodiff."""

    def plain(q: Array, v: Array, values: Array) -> Array:
        varied = Forces(forces.ephemeris, *with_parameters(forces, values))
        return plain_body.acceleration(t, q, v, varied)

    values = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parameters(forces))])
    changes = q[1:], v[1:], _SMALL * np.eye(len(q) - 1)[:, 6:]
    variations = jax.vmap(lambda *d: jax.jvp(plain, (q[0], v[0], values), d)[1])(*changes)
    return jnp.concatenate([small_body.acceleration(t, q[0], v[0], forces)[None], variations])


# Carried beside the motion, the variations take half the time and the compiling that `jacfwd` of
# the integration would; taking them from `plain_body` saves ninefold more.
_varied_body = Lagrangian(lambda t, q, v, forces: jnp.sum(v**2) / 2, force=_pushes)


def _advance(forces: Forces, t0: Array, rows: Array, ts: Array) -> tuple[Array, Array]:
    shift = jnp.round(t0)  # near a planet, the rounding of a large time would shorten the steps
    forces = Forces(forces.ephemeris._later_by(shift), forces.nongrav, forces.terms)
    t0, ts = t0 - shift, ts - shift
    rtol = 1e-12 / np.sqrt(len(rows))  # the error is a mean over all rows
    path = solvers.integrate(
        *(_varied_body, rows[:, :3], rows[:, 3:], ts, forces),
        t0=t0,
        rtol=rtol,
        atol=rtol / 100,
        max_steps=step_limit(t0, ts),
    )
    accelerations = jax.vmap(plain_body.acceleration, (0, 0, 0, None))(
        ts, path.q[:, 0], path.v[:, 0], Forces(forces.ephemeris)
    )
    return jnp.concatenate([path.q, path.v], axis=2), accelerations


_advance_stored, _advance_with_own_terms = Stored(as_kernel(_advance)), jax.jit(as_kernel(_advance))
