"""L4 losing its stability, and order and chaos in Hénon and Heiles's potential."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _figure import new_figure, save

import diffmech as dm
from diffmech.mechanics import equilibrium, normal_modes
from diffmech.solvers import lyapunov_exponents, periodic_orbit, poincare_section


def restricted(t: Any, q: Any, v: Any, mu: Any) -> Any:
    inertial = v + jnp.array([-q[1], q[0]])
    sun, planet = jnp.hypot(q[0] + mu, q[1]), jnp.hypot(q[0] - 1 + mu, q[1])
    return inertial @ inertial / 2 + (1 - mu) / sun + mu / planet


@jax.jit
def l4(mu: Any) -> Any:
    system = dm.Lagrangian(restricted)
    return normal_modes(system, equilibrium(system, jnp.array([0.48, 0.87]), mu), mu)


low, high = 0.01, 0.06
for _ in range(30):
    low, high = ((low + high) / 2, high) if l4((low + high) / 2).stable else (low, (low + high) / 2)
print(f"L4 is stable up to a mass ratio of {low:.7f}; exactly {(1 - (23 / 27) ** 0.5) / 2:.7f}")

figure, (left, middle, right) = new_figure(3)
mus = np.linspace(0.005, 0.06, 200).tolist()
modes = [l4(mu) for mu in mus]
left.plot(mus, [x.frequencies for x in modes], "C0")
left.plot(mus, [x.growth_rates.max() for x in modes], "C3")
left.set(xlabel="mass ratio", title="L4: frequencies (blue), growth rate (red)")

stars = dm.Lagrangian(lambda t, q, v, _: (v @ v - q @ q) / 2 - q[0] ** 2 * q[1] + q[1] ** 3 / 3)


def start(y: float) -> tuple[Any, Any]:
    """On the section x = 0, with energy 1/8."""
    return np.array([0, y]), np.array([np.sqrt(1 / 4 - y**2 + 2 * y**3 / 3), 0])


def axis(t: Any, q: Any, v: Any, args: Any) -> Any:
    return q[0]


for y in (-0.3, -0.1, 0.0, 0.1, 0.2, 0.26):
    section = poincare_section(stars, *start(y), axis, 800)
    middle.plot(section.q[:, 1], section.v[:, 1], ".", markersize=1.5)
orbit = periodic_orbit(stars, *start(0.3), 6.0)
print(
    f"periodic orbit: period {orbit.period:.6f}, multipliers",
    np.round(orbit.floquet_multipliers, 4),
)
middle.plot(orbit.q[1], orbit.v[1], "k+")
middle.set(xlabel="y", ylabel="dy/dt", title="Section x = 0 at energy 1/8")

ts = np.linspace(0, 10_000, 1001)
for y in (-0.1, 0.2):
    largest = lyapunov_exponents(stars, *start(y), ts, count=1)[:, 0]
    print(f"from y = {y}: largest Lyapunov exponent {largest[-1]:.4f}")
    right.loglog(ts[1:], np.abs(largest), label=f"from y = {y}")
right.set(xlabel="t", title="Largest Lyapunov exponent")
right.legend()
save(figure, "stability")
