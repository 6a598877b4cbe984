"""An oscillator's action is least only until half a period, and a saddle from then on."""

from typing import Any

import jax
import numpy as np
from _figure import new_figure, save

import diffmech as dm
from diffmech.mechanics import action, stationary_path

oscillator = dm.Lagrangian(lambda t, q, v, args: (v**2 - q**2) / 2)
figure, (left, right) = new_figure(2)
sizes = np.linspace(-1, 1, 41)
for end in (2.0, 4.0, 7.5):
    path = stationary_path(oscillator, 1.0, 0.5, 0.0, end)
    exact = (1.25 * np.cos(end) - 1) / (2 * np.sin(end))
    print(f"T = {end}: action {path.action:.12f}, exactly {exact:.12f}; index {path.index}")

    def bent(size: jax.Array, path: Any = path, end: float = end) -> jax.Array:
        return action(oscillator, lambda t: path(t) + size * jax.numpy.sin(np.pi * t / end), 0, end)

    ts = np.linspace(0, end, 100)
    left.plot(ts, path(ts), label=f"T = {end}, index {path.index}")
    right.plot(sizes, jax.jit(jax.vmap(bent))(sizes) - path.action)
left.set(xlabel="t", ylabel="q", title="Paths from 1 to 0.5")
left.legend()
right.set(
    xlabel="s", xticks=[-1, 0, 1], ylabel="change of the action", title="Each path plus s sin(πt/T)"
)
save(figure, "stationary_action")
