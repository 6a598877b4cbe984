"""The small systems that are timed, as a user would write them. `m` has the sine and cosine."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def double_pendulum(t: Any, q: Any, v: Any, args: Any, m: Any = jnp) -> Any:
    kinetic = v[0] ** 2 + v[1] ** 2 / 2 + v[0] * v[1] * m.cos(q[0] - q[1])
    return kinetic + 2 * m.cos(q[0]) + m.cos(q[1])


def henon_heiles(t: Any, q: Any, v: Any, args: Any, m: Any = jnp) -> Any:
    return (v[0] ** 2 + v[1] ** 2 - q[0] ** 2 - q[1] ** 2) / 2 - q[0] ** 2 * q[1] + q[1] ** 3 / 3


def heavy_top(t: Any, q: Any, v: Any, args: Any, m: Any = jnp) -> Any:
    spin = v[2] + v[1] * m.cos(q[0])
    return (v[0] ** 2 + (v[1] * m.sin(q[0])) ** 2) / 2 + spin**2 / 4 - m.cos(q[0])


SYSTEMS = {
    "double pendulum": (double_pendulum, np.array([0.5, 0.8, 0.0, 0.0])),
    "Hénon-Heiles": (henon_heiles, np.array([0.0, 0.1, 0.35, 0.05])),
    "heavy top": (heavy_top, np.array([0.8, 0.0, 0.0, 0.0, 0.3, 6.0])),
}


def scattered(start: np.ndarray, count: int) -> np.ndarray:
    return start + 0.03 * np.random.default_rng(0).normal(size=(count, len(start)))
