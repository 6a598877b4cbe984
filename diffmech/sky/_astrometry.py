"""Where a body is seen: along the light that left it a little earlier."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._constants import GM_SUN, SPEED_OF_LIGHT
from ._forces import Forces, small_body
from ._motion import accelerations_at, states_at

_Vector = Float[Array, " 3"]


def sight_lines(
    forces: Forces,
    state: Float[ArrayLike, " 6"],
    t0: Float[ArrayLike, ""],
    ts: Float[ArrayLike, " n"],
    observers: Float[ArrayLike, "n 3"],
) -> Float[Array, "n 3"]:
    """Astrometric vectors from `observers` at `ts` to the body that has `state` at `t0`.

    Times are days since the ephemeris's epoch, and positions are barycentric ICRF in au.
    """
    states = states_at(small_body, forces, state, t0, ts)
    return jax.vmap(sight_line)(states, accelerations_at(forces.ephemeris, ts, states), observers)


def sight_line(state: Float[Array, " 6"], acceleration: _Vector, observer: ArrayLike) -> _Vector:
    """From the observer to where the body was when its light left."""

    def line(delay: Array) -> _Vector:
        return earlier(state, acceleration, delay) - observer

    return line(light_time(lambda delay: jnp.linalg.norm(line(delay))))


def earlier(state: Float[Array, " 6"], acceleration: _Vector, delay: Array) -> _Vector:
    """The position a light time ago. The jerk, left out, is under 1 mas at 0.1 au from the Sun."""
    return state[:3] - delay * state[3:] + delay**2 / 2 * acceleration


def light_time(length: Callable[[Array], Array]) -> Float[Array, ""]:
    """The delay in which light covers `length(delay)`."""
    return jax.lax.custom_root(
        lambda delay: delay - length(delay) / SPEED_OF_LIGHT,
        jnp.zeros(()),
        lambda f, guess: jax.lax.fori_loop(0, 5, lambda _, x: x - f(x), guess),  # gains v/c each
        lambda linear, value: value / linear(jnp.ones(())),
    )


def among_stars(line: _Vector, from_sun: ArrayLike) -> _Vector:
    """A sight line as it is measured against stars, whose light the Sun bends more.

    `from_sun` is the observer's position. The difference is 2 mas at right angles to the Sun.
    """
    p, e, q = (x / jnp.linalg.norm(x) for x in (line, from_sun, from_sun + line))

    def bend(source: _Vector) -> _Vector:
        return jnp.cross(p, jnp.cross(e, source)) / (1 + 1e-6 + jnp.sum(source * e))

    return p + 2 * GM_SUN / SPEED_OF_LIGHT**2 / jnp.linalg.norm(from_sun) * (bend(q) - bend(p))


def ra_dec(lines: Float[ArrayLike, "*n 3"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    """The right ascension in `[0, 2π)` and the declination of vectors."""
    x, y, z = jnp.moveaxis(jnp.asarray(lines), -1, 0)
    return jnp.arctan2(y, x) % (2 * jnp.pi), jnp.arctan2(z, jnp.hypot(x, y))


def offsets(ra: ArrayLike, dec: ArrayLike, lines: Float[Array, "*n 3"]) -> Float[Array, "*n 2"]:
    """Observed minus computed, in radians on the sky: `Δra cos dec` and `Δdec`."""
    computed_ra, computed_dec = ra_dec(lines)
    across = (ra - computed_ra + jnp.pi) % (2 * jnp.pi) - jnp.pi
    return jnp.stack([across * jnp.cos(dec), dec - computed_dec], axis=-1)
