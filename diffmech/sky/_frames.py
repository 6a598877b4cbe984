"""The rotation from the ICRF to the ecliptic in which orbital elements are published."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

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


def to_heliocentric_ecliptic(state: ArrayLike, sun: ArrayLike) -> tuple[Array, Array]:
    """The position and velocity that elements describe, from barycentric ICRF states."""
    r, v = jnp.subtract(state, sun).reshape(2, 3) @ ICRF_TO_ECLIPTIC.T
    return r, v


def from_heliocentric_ecliptic(r: Array, v: Array, sun: Array) -> Array:
    """The inverse of `to_heliocentric_ecliptic`."""
    return (jnp.stack([r, v]) @ ICRF_TO_ECLIPTIC).ravel() + sun
