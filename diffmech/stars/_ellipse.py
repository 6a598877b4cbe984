"""Motion on an ellipse at many times at once, with no loop, for fits and samplers to run fast."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


@jax.custom_jvp
def eccentric_anomaly(mean: Array, e: Array) -> tuple[Array, Array]:
    """Its sine and cosine, by Markley's cubic and one step of order five (1995)."""
    mean = mean - 2 * np.pi * jnp.round(mean / (2 * np.pi))
    m = abs(mean)
    alpha = (3 * np.pi**2 + 1.6 * np.pi * (np.pi - m) / (1 + e)) / (np.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q, r = 2 * alpha * d * (1 - e) - m**2, 3 * alpha * d * (d - 1 + e) * m + m**3
    w = jnp.exp(2 / 3 * jnp.log(r + jnp.sqrt(q**3 + r**2)))
    guess = (2 * r * w / (w**2 + w * q + q**2) + m) / d
    sin, cos = jnp.sin(guess), jnp.cos(guess)
    f0, f1, f2, f3 = guess - e * sin - m, 1 - e * cos, e * sin, e * cos
    step = -f0 / (f1 - f0 * f2 / (2 * f1))
    step = -f0 / (f1 + step * (f2 / 2 + step * f3 / 6))
    step = -f0 / (f1 + step * (f2 / 2 + step * (f3 / 6 - step * f2 / 24)))
    turn_sin, turn_cos = step - step**3 / 6, 1 - step**2 / 2 + step**4 / 24
    return jnp.sign(mean) * (sin * turn_cos + cos * turn_sin), cos * turn_cos - sin * turn_sin


@eccentric_anomaly.defjvp
def _implicit(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    sin, cos = eccentric_anomaly(*primals)
    change = (tangents[0] + sin * tangents[1]) / (1 - primals[1] * cos)
    return (sin, cos), (cos * change, -sin * change)


def in_plane(
    mean: Array, e: Array, omega: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The position and velocity for a unit axis and mean motion, with `x` towards the node."""
    sin, cos = eccentric_anomaly(*jnp.broadcast_arrays(mean, e))
    minor, c, s = jnp.sqrt((1 - e) * (1 + e)), jnp.cos(omega), jnp.sin(omega)
    x, y, rate = cos - e, minor * sin, 1 / (1 - e * cos)
    u, w = -sin * rate, minor * cos * rate
    return (c * x - s * y, s * x + c * y), (c * u - s * w, s * u + c * w)
