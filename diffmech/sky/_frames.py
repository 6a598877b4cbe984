"""Axes: the ecliptic in which elements are published, and the poles of the Sun and the Earth."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray

from .._harmless import harmless
from ._constants import ARCSEC

OBLIQUITY = float(np.deg2rad(84381.448 / 3600))
"""The IAU 1976 obliquity at J2000, which defines JPL's and the MPC's ecliptic."""

ICRF_TO_ECLIPTIC = np.array(
    [
        [1.0, 0.0, 0.0],
        [0.0, np.cos(OBLIQUITY), np.sin(OBLIQUITY)],
        [0.0, -np.sin(OBLIQUITY), np.cos(OBLIQUITY)],
    ]
)
"""`ICRF_TO_ECLIPTIC @ r` is `r` in the J2000 ecliptic frame; the transpose goes back."""
ICRF_TO_ECLIPTIC.setflags(write=False)


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> NDArray[np.float64]:
    """Directions `(..., 3)` from their longitudes and latitudes."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def sky_axes(directions: NDArray) -> NDArray[np.float64]:
    """`(..., 2, 3)`: the unit vectors to the east and to the north of directions."""
    x, y, z = np.moveaxis(directions, -1, 0)
    ra, dec = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    return np.stack([unit_vectors(ra + np.pi / 2, 0 * ra), unit_vectors(ra, dec + np.pi / 2)], -2)


SUN_POLE = unit_vectors(*np.radians([286.13, 63.87]))


@harmless
def earth_pole(tdb: ArrayLike) -> Array:
    """The mean pole of date: the precession, without the 9″ of nutation."""
    centuries = jnp.asarray(tdb) / 36525
    x, y = 2004.19 * ARCSEC * centuries, -22.41 * ARCSEC * centuries**2
    return jnp.stack([x, y, 1 - x**2 / 2])


def to_heliocentric_ecliptic(state: ArrayLike, sun: ArrayLike) -> tuple[Array, Array]:
    """The position and velocity that elements describe, from barycentric ICRF states."""
    r, v = jnp.subtract(state, sun).reshape(2, 3) @ ICRF_TO_ECLIPTIC.T
    return r, v


def from_heliocentric_ecliptic(r: Array, v: Array, sun: Array) -> Array:
    """The inverse of `to_heliocentric_ecliptic`."""
    return (jnp.stack([r, v]) @ ICRF_TO_ECLIPTIC).ravel() + sun
