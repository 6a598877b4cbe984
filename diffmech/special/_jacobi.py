"""Jacobi's elliptic functions, by Landen's transformations (DLMF 22.7).

The descending one is analytic in `m` at 0, and the ascending one at 1, so each keeps the digits of
the derivatives at its own end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._harmless import harmless
from ._domain import evaluate
from ._elliptic import Amplitude

_DESCENTS = 14  # enough from 1 - m = 1e±300
_ASCENTS = 4  # enough from m = 1/2


def ellipj(u: ArrayLike, m: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """`(sn, cn, dn, am)` of `u`, for any real parameter `m = k²`.

    Above `m = 1` the amplitude `am` swings about zero, as a pendulum does.
    """
    return evaluate(_functions, _everywhere, "real numbers", u=u, m=m)


@harmless
def amplitude(u: Array, m: Array, mc: Array) -> Amplitude:
    """The angle whose integral of the first kind is `u`, for `m ≤ 1` and its complement `mc`."""
    u, m, mc = jnp.broadcast_arrays(u, m, mc)
    moduli = _descending_moduli(jnp.where(mc > 0, mc, 1))
    quarter = np.pi / 2 * _stretch(moduli)
    turns = jnp.where(mc > 0, jnp.round(u / (2 * quarter)), 0)
    rest, high = u - 2 * turns * quarter, mc < 0.5
    above = _ascend(jnp.where(high, rest, 0), jnp.where(high, mc, 0))
    below = _descend(rest, moduli)
    sn, cn, dn = (jnp.where(high, x, y) for x, y in zip(above, below, strict=True))
    return Amplitude(turns, sn, cn, dn, m, mc)


def _descending_moduli(mc: Array) -> Array:
    """The complementary moduli `k'`, which tend to 1."""
    return jax.lax.scan(
        lambda k, _: (2 * jnp.sqrt(k) / (1 + k), k), jnp.sqrt(mc), length=_DESCENTS
    )[1]


def _stretch(moduli: Array) -> Array:
    return jax.lax.scan(lambda x, k: (2 * x / (1 + k), None), jnp.ones_like(moduli[0]), moduli)[0]


def _descend(u: Array, moduli: Array) -> tuple[Array, ...]:
    def undo(functions: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        sn, cn, dn = functions
        cosine = (1 + k) / 2 * cn
        scale = cosine * cn + sn**2
        return (sn / scale, cosine * dn / scale, (cosine * cn + k * sn**2) / scale), None

    angle = u / _stretch(moduli)
    start: tuple[Array, ...] = (jnp.sin(angle), jnp.cos(angle), jnp.ones_like(u))
    return jax.lax.scan(undo, start, moduli, reverse=True)[0]


def _ascend(u: Array, mc: Array) -> tuple[Array, ...]:
    moduli = []
    for _ in range(_ASCENTS):
        moduli.append(k := mc / (1 + jnp.sqrt(1 - mc)) ** 2)
        u, mc = u / (1 + k), k**2
    reach = 0.45 * np.log(np.finfo(u.dtype).max).item()  # only m = 1 gets there; sech² must last
    u = jnp.clip(u, -reach, reach)
    sn, cn, dn = jnp.tanh(u), 1 / jnp.cosh(u), 1 / jnp.cosh(u)
    for k in reversed(moduli):
        sn, cn, dn = (1 + k) * sn * (cn / dn), (dn - k / dn) / (1 - k), (dn + k / dn) / (1 + k)
    flat = abs(sn) > 0.8  # there cn has the better digits
    return jnp.where(flat, jnp.sign(sn) * jnp.sqrt(1 - jnp.where(flat, cn, 0) ** 2), sn), cn, dn


def _functions(u: Array, m: Array) -> tuple[Array, ...]:
    """Above 1, by the reciprocal modulus, which exchanges `cn` and `dn`."""
    above = m > 1
    large = jnp.where(above, m, 1)
    k = jnp.sqrt(large)
    x = amplitude(k * u, jnp.where(above, 1 / large, m), jnp.where(above, (m - 1) / large, 1 - m))
    sn, cn = x.sign * x.sn / k, x.sign * x.cn
    am = jnp.where(above, jnp.arctan2(sn, x.dn), np.pi * x.turns + jnp.arctan2(x.sn, x.cn))
    return sn, jnp.where(above, x.dn, cn), jnp.where(above, cn, x.dn), am


def _everywhere(u: Array, m: Array) -> Bool[Array, "..."]:
    return jnp.ones_like(u, bool)
