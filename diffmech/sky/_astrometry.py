"""Where a body is seen: along the light that left it a little earlier."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..solvers import Path
from ._constants import SPEED_OF_LIGHT
from ._ephemeris import Ephemeris
from ._forces import small_body, trajectory

_Vector = Float[Array, " 3"]


def sight_lines(
    ephemeris: Ephemeris,
    state: Float[ArrayLike, " 6"],
    t0: Float[ArrayLike, ""],
    ts: Float[ArrayLike, " n"],
    observers: Float[ArrayLike, "n 3"],
) -> Float[Array, "n 3"]:
    """Astrometric vectors from `observers` at `ts` to the body that has `state` at `t0`.

    Times are days since the ephemeris's epoch, and positions are barycentric ICRF in au.
    """
    return seen_from(jnp.asarray(observers), trajectory(ephemeris, state, t0, ts), ephemeris)


def seen_from(
    observers: Float[Array, "n 3"], path: Path, ephemeris: Ephemeris
) -> Float[Array, "n 3"]:
    """Astrometric vectors to the body from an observer at each time of its `path`."""
    accelerations = jax.vmap(small_body.acceleration, (0, 0, 0, None))(
        path.ts, path.q, path.v, ephemeris
    )
    return jax.vmap(_retarded)(path.q - observers, path.v, accelerations)


def _retarded(offset: _Vector, velocity: _Vector, acceleration: _Vector) -> _Vector:
    """The offset when the light left. The jerk, left out, is under 1 mas at 0.1 au from the Sun."""

    def earlier(delay: Array) -> _Vector:
        return offset - delay * velocity + delay**2 / 2 * acceleration

    def mismatch(delay: Array) -> Array:
        return delay - jnp.linalg.norm(earlier(delay)) / SPEED_OF_LIGHT

    delay = jax.lax.custom_root(
        mismatch,
        jnp.zeros(()),
        lambda f, guess: jax.lax.fori_loop(0, 5, lambda _, x: x - f(x), guess),  # gains v/c each
        lambda linear, value: value / linear(jnp.ones(())),
    )
    return earlier(delay)


def ra_dec(lines: Float[ArrayLike, "*n 3"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    """The right ascension in `[0, 2π)` and the declination of vectors."""
    x, y, z = jnp.moveaxis(jnp.asarray(lines), -1, 0)
    return jnp.arctan2(y, x) % (2 * jnp.pi), jnp.arctan2(z, jnp.hypot(x, y))


def offsets(ra: Array, dec: Array, lines: Float[Array, "*n 3"]) -> Float[Array, "*n 2"]:
    """Observed minus computed, in radians on the sky: `Δra cos dec` and `Δdec`."""
    computed_ra, computed_dec = ra_dec(lines)
    across = (ra - computed_ra + jnp.pi) % (2 * jnp.pi) - jnp.pi
    return jnp.stack([across * jnp.cos(dec), dec - computed_dec], axis=-1)
