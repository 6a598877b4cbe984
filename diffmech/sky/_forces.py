"""The motion of a small body in the solar system: one Lagrangian, and one generalised force."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import solvers
from .._harmless import harmless
from ..mechanics import Lagrangian
from ._constants import (
    BODIES,
    EARTH,
    EARTH_HARMONICS,
    RADII,
    SPEED_OF_LIGHT,
    SUN,
    SUN_HARMONICS,
)
from ._ephemeris import Ephemeris
from ._frames import SUN_POLE, earth_pole
from ._terms import ForceTerm, NonGravitational

_Scalar = Float[Array, ""]
_Vector = Float[Array, " 3"]
_Vectors = Float[Array, "bodies 3"]

_TINY = 1e-40  # in a squared distance, so that a massless body may be followed where it is


class Forces(eqx.Module):
    """What acts on a small body: the `args` of `small_body`."""

    ephemeris: Ephemeris
    nongrav: NonGravitational | None = None
    terms: tuple[ForceTerm, ...] = eqx.field(default=(), converter=tuple)


def _lagrangian(t: _Scalar, q: _Vector, v: _Vector, forces: Forces) -> _Scalar:
    """Per unit mass: Newton's law, asteroids, relativity to order 1/c², and two oblate figures."""
    ephemeris = forces.ephemeris
    places, velocities = ephemeris.states(t)
    (gm, minor_gm), r = jnp.split(ephemeris.gm, [len(BODIES)]), q[None] - places
    pole = earth_pole(ephemeris.epoch + t)
    return (
        _newtonian(t, q, v, forces)
        + jnp.sum(minor_gm * _inverse_length(r[:1] - ephemeris.asteroid_positions(t)))
        + _post_newtonian(gm, r, v, velocities) / SPEED_OF_LIGHT**2
        + gm[SUN] * _figure(r[SUN], SUN_POLE, RADII[SUN], SUN_HARMONICS)
        + gm[EARTH] * _figure(r[EARTH], pole, RADII[EARTH], EARTH_HARMONICS)
    )


def _newtonian(t: _Scalar, q: _Vector, v: _Vector, forces: Forces) -> _Scalar:
    """The Sun, Moon and planets as points, and the user's terms."""
    gm, r = forces.ephemeris.gm[: len(BODIES)], q[None] - forces.ephemeris.positions(t)
    seen = _from_the_sun(t, q, v, forces.ephemeris)
    own = sum(term.lagrangian(*seen, term.value) for term in forces.terms if term.lagrangian)
    return jnp.sum(v**2) / 2 + jnp.sum(gm * _inverse_length(r)) + own


def _force(t: _Scalar, q: _Vector, v: _Vector, forces: Forces) -> _Vector:
    """Outgassing or the Yarkovsky effect, and the user's forces."""
    tdb, r, v = _from_the_sun(t, q, v, forces.ephemeris)
    own = (jnp.asarray(term.force(tdb, r, v, term.value)) for term in forces.terms if term.force)
    return sum(own, forces.nongrav.acceleration(r, v) if forces.nongrav else jnp.zeros(3))


def _from_the_sun(t: _Scalar, q: _Vector, v: _Vector, ephemeris: Ephemeris) -> tuple[Array, ...]:
    places, velocities = ephemeris.states(t)
    return ephemeris.epoch + t, q - places[SUN], v - velocities[SUN]


@harmless
def _post_newtonian(gm: Array, r: _Vectors, v: _Vector, w: _Vectors) -> _Scalar:
    """The Lagrangian of Einstein, Infeld and Hoffmann, at `r` from bodies with velocities `w`.

    Of the bodies' potentials at each other, only those that involve the Sun are kept.
    """
    inverse, from_sun = _inverse_length(r), _inverse_length(r[1:] - r[:1])
    at_bodies = jnp.append(jnp.sum(gm[1:] * from_sun), gm[SUN] * from_sun)
    v2, potentials, v = jnp.sum(v**2), gm * inverse, v[None]
    moving = 3 * (v2 + _dot(w, w)) - 7 * _dot(v, w) - _dot(r, v) * _dot(r, w) * inverse**2
    return v2**2 / 8 + jnp.sum(potentials * (moving / 2 - at_bodies)) - jnp.sum(potentials) ** 2 / 2


@harmless
def _figure(r: _Vector, pole: ArrayLike, radius: float, harmonics: Sequence[float]) -> _Scalar:
    """What the zonal harmonics J2, J3, ... add to 1/r."""
    inverse = _inverse_length(r)
    s = _dot(r, pole) * inverse
    legendre = ((3 * s**2 - 1) / 2, (5 * s**2 - 3) * s / 2, ((35 * s**2 - 30) * s**2 + 3) / 8)
    terms = enumerate(zip(harmonics, legendre, strict=False), start=2)
    return -inverse * sum(j * (radius * inverse) ** n * p for n, (j, p) in terms)


def _dot(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.sum(jnp.multiply(a, b), axis=-1)


@harmless
def _inverse_length(r: Array) -> Array:
    return 1 / jnp.sqrt(_dot(r, r) + _TINY)


small_body = Lagrangian(_lagrangian, force=_force)
"""A massless body in barycentric ICRF coordinates. Its `args` is a `Forces`."""

plain_body = Lagrangian(_newtonian, force=_force)
"""The same without the smallest terms: enough for a light time, and for the variations."""


def trajectory(forces: Forces, state: ArrayLike, t0: ArrayLike, ts: ArrayLike) -> "solvers.Path":
    """The motion from `state` at `t0`, with times in days since the ephemeris's epoch."""
    q, v = jnp.reshape(jnp.asarray(state), (2, 3))
    return solvers.integrate(
        small_body, q, v, ts, forces, t0=t0, atol=1e-14, max_steps=step_limit(t0, ts)
    )


def step_limit(t0: ArrayLike, ts: ArrayLike) -> Array:
    """Soon ends a trial orbit that a planet has captured. One inside Mercury's needs 2 a day."""
    return 5000 + jnp.size(ts) + 10 * jnp.max(jnp.abs(jnp.subtract(ts, t0)))
