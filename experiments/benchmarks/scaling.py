"""How the cost of a step, and of compiling, grows with the size of a system."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _measure import QUICK, best_times, one_core, seconds, tell

import diffmech as dm

# Each size, and the steps to time it over.
CHAINS = {2: 20000, 3: 10000, 5: 2000, 10: 1000, 30: 200, 40: 200, 100: 40}
BODIES = {5: 2000, 10: 1000, 15: 1000, 30: 400, 100: 100, 300: 10, 1000: 3}


def chain(t: Any, q: Any, v: Any, args: Any) -> Any:
    """Unit masses on unit links, in the angles from the vertical: the mass matrix is full."""
    across, down = jnp.cumsum(v * jnp.cos(q)), jnp.cumsum(v * jnp.sin(q))
    return jnp.sum(across**2 + down**2) / 2 + jnp.sum(jnp.cumsum(jnp.cos(q)))


def measure(family: str, size: int, system: dm.Lagrangian, q: Any, v: Any, steps: int) -> None:
    """Fixed steps of `Dopri8`, each of 13 evaluations."""
    solve = jax.jit(lambda q: dm.integrate(system, q, v, [0, 1e-3 * steps], dt=1e-3).q)
    first, (each,) = seconds(run := functools.partial(solve, q)), best_times([run], 2)
    memory: Any = solve.lower(q).compile().memory_analysis()
    tell(
        family,
        size=size,
        step=each / steps,
        first=first - each,
        memory=memory.temp_size_in_bytes / 1e6,
    )


if __name__ == "__main__":
    one_core()
    for links, steps in list(CHAINS.items())[: 1 if QUICK else None]:
        measure("chain", links, dm.Lagrangian(chain), np.full(links, 0.3), np.zeros(links), steps)
    for count, steps in list(BODIES.items())[: 1 if QUICK else None]:
        bodies = dm.orbits.NBody(np.append(1, np.full(count - 1, 1e-6)))
        angles = np.random.default_rng(0).uniform(0, 6, (3, count - 1))
        q, v = bodies.state(
            dm.orbits.Keplerian(
                jnp.linspace(1, 5, count - 1), 0.05, 0.1, angles[0], angles[1], angles[2]
            )
        )
        measure("bodies", count, bodies, q, v, steps)
