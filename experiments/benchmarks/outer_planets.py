"""The outer planets against REBOUND's WHFast: one system for 100,000 years, and 1,024 for 1,000.

Both have their corrector of order 11, and WHFast is in its fast mode, `safe_mode = 0`. The error is
the rms change of the energy.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import rebound
from _measure import QUICK, at_equal_error, one_core, seconds, tell

import diffmech as dm

one_core()
STEP = 365.25 / 4
BODIES, Q, V = dm.sky.solar_system(dm.sky.J2000, ["jupiter", "saturn", "uranus", "neptune"])
GM, Q, V = np.asarray(BODIES.gm), jnp.asarray(Q), jnp.asarray(V)


def planets(t: Any, q: Any, v: Any, m: Any) -> Any:
    i, j = np.triu_indices(len(m), 1)
    return m @ jnp.sum(v**2, axis=1) / 2 + m[i] @ (m[j] / jnp.linalg.norm(q[i] - q[j], axis=1))


def with_diffmech(qs: np.ndarray, ts: np.ndarray) -> Any:
    options: dict[str, Any] = {"solver": dm.orbits.WisdomHolman(), "dt": STEP}
    if len(qs) == 1:
        path = dm.integrate(BODIES, qs[0], V, ts, **options)
    else:
        path = dm.ensemble(
            dm.Lagrangian(planets), qs, np.broadcast_to(V, qs.shape), ts, GM, **options
        )
    return BODIES.integrals(path.ts, path.q, path.v).energy.reshape(len(qs), -1)


def with_rebound(qs: np.ndarray, ts: np.ndarray, dt: float) -> Any:
    """One simulation is set up, and refilled for each system."""
    simulation, energies, v = rebound.Simulation(), [], np.array(V)
    for m, (x, y, z) in zip(GM, qs[0], strict=True):
        simulation.add(m=m, x=x, y=y, z=z)
    for q in qs:
        own = simulation.copy()
        own.set_serialized_particle_data(xyz=q, vxvyvz=v)
        own.integrator, own.dt = "whfast", dt
        own.integrator.safe_mode, own.integrator.corrector = 0, 11
        energies.append([own.integrate(t, exact_finish_time=0) or own.energy() for t in ts])
    return energies


def error(energies: np.ndarray) -> float:
    return float(np.sqrt(np.mean((energies / energies[:, :1] - 1) ** 2)))


if __name__ == "__main__":
    many = np.asarray(Q) + 1e-3 * np.random.default_rng(0).normal(size=(1024, 5, 3))
    for name, qs, ts in (
        ("one outer solar system", many[:1], np.linspace(0, (1e3 if QUICK else 1e5) * 365.25, 101)),
        ("1,024 outer solar systems", many, np.linspace(0, 1e3 * 365.25, 2)),
    )[: 1 if QUICK else None]:
        ours = functools.partial(with_diffmech, qs, ts)
        ladder = [functools.partial(with_rebound, qs, ts, STEP * x) for x in (0.8, 1.25)]
        tell(name, peer="WHFast", first=seconds(ours), **at_equal_error(ours, ladder, error, 3))
