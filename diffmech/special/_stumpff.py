"""Stumpff's functions, which join the circular and the hyperbolic functions across zero."""

from functools import partial
from math import factorial, perm

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffmech._arrays import as_floats

_Values = Float[Array, "*shape"]

# The closed forms cancel near zero, and more so with each derivative, so the series reaches far.
_SERIES_RADIUS = 9.0
_SERIES_TERMS = 14


def stumpff(z: Float[ArrayLike, "*shape"]) -> tuple[_Values, _Values, _Values, _Values]:
    """The functions `c_k(z) = sum_j (-z)^j / (2j + k)!` for k = 0, 1, 2, 3, elementwise.

    With `x = sqrt(z)` they are `cos x`, `sin x / x`, `(1 - cos x) / x²` and `(x - sin x) / x³`
    (Stumpff 1947). They come from the series for |z| < 9 and from half-angle forms beyond, and
    have derivatives of every order at every real `z`. Like `cosh`, they overflow for very negative
    `z`: below -5e5 in float64.
    """
    return _stumpff(as_floats(jnp.asarray(z)))


@jax.jit
def _stumpff(z: _Values) -> tuple[_Values, _Values, _Values, _Values]:
    near = jnp.abs(z) < _SERIES_RADIUS
    # Each form sees only arguments it is good for, so the unused one cannot spoil a gradient.
    small, large = jnp.where(near, z, 0), jnp.where(near, _SERIES_RADIUS, z)
    c2, c3 = _series(2, 0, small), _series(3, 0, small)
    far = _closed_forms(large)
    return (
        jnp.where(near, 1 - small * c2, far[0]),
        jnp.where(near, 1 - small * c3, far[1]),
        jnp.where(near, c2, far[2]),
        jnp.where(near, c3, far[3]),
    )


def _closed_forms(z: _Values) -> tuple[_Values, _Values, _Values, _Values]:
    circular = z > 0
    half = jnp.sqrt(jnp.abs(z)) / 2
    growth = jnp.exp(jnp.where(circular, 0, half))
    sin = jnp.where(circular, jnp.sin(half), (growth - 1 / growth) / 2)
    cos = jnp.where(circular, jnp.cos(half), (growth + 1 / growth) / 2)
    sinc = sin / half
    c1, c2 = sinc * cos, sinc * sinc / 2
    return 1 - z * c2, c1, c2, (1 - c1) / z


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _series(k: int, order: int, z: _Values) -> _Values:
    """The derivative of `c_k` of a given order. Each order has a full-length series of its own."""
    *rest, last = (
        (-1) ** j * perm(j, order) / factorial(2 * j + k)
        for j in range(order, order + _SERIES_TERMS)
    )
    total = jnp.full_like(z, last)
    for coefficient in reversed(rest):
        total = total * z + coefficient
    return total


@_series.defjvp
def _series_jvp(
    k: int, order: int, primals: tuple[_Values], tangents: tuple[_Values]
) -> tuple[_Values, _Values]:
    (z,), (dz,) = primals, tangents
    return _series(k, order, z), _series(k, order + 1, z) * dz
