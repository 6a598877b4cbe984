"""The motion of a small body in the solar system, as a Lagrangian."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..mechanics import Lagrangian
from ..solvers import Path, integrate
from ._constants import GM, SPEED_OF_LIGHT
from ._ephemeris import Ephemeris

FORCES = "DE440 Sun, planets, Moon and Pluto; the Sun's relativity"

_Vector = Float[Array, " 3"]


def _lagrangian(t: Float[Array, ""], q: _Vector, v: _Vector, ephemeris: Ephemeris) -> Array:
    """Per unit mass: Newton's potential, and the Sun's Schwarzschild field to order 1/c²."""
    potentials = GM / jnp.linalg.norm(q[None] - ephemeris.positions(t), axis=1)
    sun, v2 = potentials[0], jnp.sum(v**2)
    relativity = (v2**2 / 8 + 3 / 2 * sun * v2 - sun**2 / 2) / SPEED_OF_LIGHT**2
    return v2 / 2 + jnp.sum(potentials) + relativity


small_body = Lagrangian(_lagrangian)
"""A massless body in barycentric ICRF coordinates. Its `args` is an `Ephemeris`."""


def trajectory(ephemeris: Ephemeris, state: ArrayLike, t0: ArrayLike, ts: ArrayLike) -> Path:
    """The motion from `state` at `t0`, with times in days since the ephemeris's epoch."""
    q, v = jnp.reshape(jnp.asarray(state), (2, 3))
    # Even an orbit inside Mercury's takes under two steps a day. The limit soon ends a trial orbit
    # that a planet has captured.
    limit = 5000 + jnp.size(ts) + 10 * jnp.max(jnp.abs(jnp.subtract(ts, t0)))
    return integrate(small_body, q, v, ts, ephemeris, t0=t0, atol=1e-14, max_steps=limit)
