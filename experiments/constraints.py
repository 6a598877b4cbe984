"""A pendulum in Cartesian coordinates, its tension, and Chaplygin's sleigh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _figure import new_figure, save

import diffmech as dm

pendulum = dm.Lagrangian(
    lambda t, q, v, args: v @ v / 2 - q[1], holonomic=lambda t, q, args: jnp.linalg.norm(q) - 1
)
ts = np.append(np.linspace(0, 10, 200), 8350)  # the last is 1,000 periods on
swing = dm.integrate(pendulum, np.array([np.sin(2), -np.cos(2)]), np.zeros(2), ts)
tension = -jax.vmap(pendulum.multipliers)(ts, swing.q, swing.v)[:, 0]
exact = -3 * swing.q[:, 1] - 2 * np.cos(2)
print(f"rod's length off by {np.abs(np.linalg.norm(swing.q, axis=1) - 1).max():.0e}")
print(f"tension off by {np.abs(tension - exact).max():.0e} from 3 cos θ - 2 cos θ₀")


def sleigh(t: Any, q: Any, v: Any, args: Any) -> Any:
    centre = v[:2] + v[2] * jnp.array([-jnp.sin(q[2]), jnp.cos(q[2])])
    return (centre @ centre + 3 * v[2] ** 2) / 2


def blade(t: Any, q: Any, v: Any, args: Any) -> Any:
    return v[1] * jnp.cos(q[2]) - v[0] * jnp.sin(q[2])


times = np.linspace(-7, 7, 300)
ride = dm.integrate(
    dm.Lagrangian(sleigh, nonholonomic=blade), np.zeros(3), np.eye(3)[2], times, t0=0
)
print(f"sleigh's turning off by {np.abs(ride.v[:, 2] - 1 / np.cosh(times / 2)).max():.0e}")

figure, (left, right) = new_figure(2)
left.plot(ts[:-1], exact[:-1], label="3 cos θ − 2 cos θ₀")
left.plot(ts[:-1:4], tension[:-1:4], ".", label="from the multiplier")
left.set(xlabel="t", ylabel="tension", title="Pendulum released at 2 rad")
left.legend(loc="upper right")
right.plot(ride.q[:, 0], ride.q[:, 1])
right.set(xlabel="x", ylabel="y", title="Track of the sleigh's blade")
save(figure, "constraints")
