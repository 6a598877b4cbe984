"""The shape of a canal's bed, recovered with optax from simulated records of a wave."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _figure import new_figure, save

import diffmech as dm
from diffmech import systems

QUICK, NOISE = "--quick" in sys.argv, 2e-4  # metres
grid = systems.Grid(20.0, 60 if QUICK else 100)
times, knots = np.linspace(0, 10, 101), np.linspace(0, 20, 21)
gauges = np.searchsorted(grid.centres, [1.0, 10.0, 19.0])


def records(depth: Any) -> Any:
    """The surface at the gauges, once a heap of water at one end is let go."""
    canal = systems.ShallowWater(grid, depth, 9.81, surface=lambda x: 0.05 * jnp.exp(-(x**2) / 2))
    rest = canal.sample(0.0)
    return canal.elevation(dm.integrate(canal, rest, rest, times, dt=0.1).q)[:, gauges]


def bed(logarithms: Any) -> Any:
    return jnp.exp(jnp.interp(grid.nodes, knots, logarithms))


def loss(logarithms: Any) -> Any:
    return jnp.mean(((records(bed(logarithms)) - seen) / NOISE) ** 2)


true = (
    1 - 0.4 * jnp.exp(-((grid.nodes - 7) ** 2) / 6) + 0.2 * jnp.exp(-((grid.nodes - 14) ** 2) / 4)
)
seen = records(true) + NOISE * np.random.default_rng(0).normal(size=(len(times), len(gauges)))
steps, guess = 300, jnp.zeros(len(knots))
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps), b2=0.95)


@jax.jit
def step(logarithms: Any, state: Any) -> Any:
    updates, state = optimizer.update(jax.grad(loss)(logarithms), state)
    return optax.apply_updates(logarithms, updates), state


state = optimizer.init(guess)
for _ in range(steps):
    guess, state = step(guess, state)
found = records(bed(guess))
print(f"the bed is recovered to {100 * np.sqrt(np.mean((bed(guess) - true) ** 2)):.1f} cm rms")
print(f"the records are fitted to {np.std(found - seen) / NOISE:.1f} times their noise")

figure, (left, right) = new_figure(2)
left.plot(times, 1000 * seen, ".", color="0.7")
left.plot(times, 1000 * found)
left.set(title="simulated records at three gauges (mm)", xlabel="seconds")
right.plot(grid.nodes, -true, color="0.7", linewidth=4, label="true")
right.plot(grid.nodes, -bed(guess), label="recovered")
right.set(title="the bed (m)", xlabel="metres")
right.legend()
save(figure, "canal_bed")
