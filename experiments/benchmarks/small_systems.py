"""One small system to t = 1000, and 2,048 to t = 20, against heyoka and plain diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import _heyoka_peer as heyoka
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from _measure import QUICK, Run, at_equal_error, one_core, seconds, tell
from _systems import SYSTEMS, scattered

import diffmech as dm


def with_diffmech(lagrangian: Callable, y: np.ndarray, ts: np.ndarray) -> Run:
    """It gives the last state."""
    system, (q, v) = dm.Lagrangian(lagrangian), np.split(y, 2, axis=-1)

    def solve(q: Any, v: Any, ts: Any) -> Any:
        path = (dm.integrate if y.ndim == 1 else dm.ensemble)(system, q, v, ts)
        return path.q, path.v

    compiled = jax.jit(solve) if y.ndim == 1 else solve
    return lambda: np.concatenate([np.asarray(x)[..., -1, :] for x in compiled(q, v, ts)], axis=-1)


def with_diffrax(lagrangian: Callable, y: np.ndarray, end: float) -> Callable[[float], Run]:
    def field(t: Any, y: jax.Array, args: None) -> jax.Array:
        (q, v), momentum = jnp.split(y, 2), jax.grad(lagrangian, 2)
        drift = jax.jvp(lambda q: momentum(t, q, v, args), (q,), (v,))[1]
        drive = jax.grad(lagrangian, 1)(t, q, v, args) - drift
        return jnp.append(v, jnp.linalg.solve(jax.jacfwd(momentum, 2)(t, q, v, args), drive))

    def solve(y: jax.Array, tolerance: float) -> Any:
        control = diffrax.PIDController(tolerance, tolerance)
        problem = (diffrax.ODETerm(field), diffrax.Dopri8(), 0.0, end, 0.01, y)
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, max_steps=10**6).ys[0]

    compiled = jax.jit(solve if y.ndim == 1 else jax.vmap(solve, (0, None)))
    return lambda tolerance: functools.partial(compiled, y, tolerance)


def last_error(truth: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda found: float(np.median(np.abs(found - truth).max(axis=-1)))


def compare(name: str, lagrangian: Callable, y: np.ndarray, end: float) -> None:
    """The reference is heyoka: in extended precision for one, at its tightest for many."""
    single = y.ndim == 1
    exact = (y.astype(np.longdouble), end, 1e-19) if single else (y, end, heyoka.TIGHTEST)
    error = last_error(heyoka.last_states(lagrangian, *exact)().astype(float))
    series = [heyoka.last_states(lagrangian, y, end, x) for x in heyoka.LADDER]
    plain = list(map(with_diffrax(lagrangian, y, end), (1e-11, 1e-12, 1e-13)[:: 2 - single]))
    first = seconds(ours := with_diffmech(lagrangian, y, np.array([0, end])))
    tell(name, peer="heyoka", first=first, **at_equal_error(ours, series, error))
    peer = "plain diffrax" if single else "`vmap` of diffrax"
    tell(name, peer=peer, first=first, **at_equal_error(ours, plain, error, 2))


def compare_on_grid(name: str, lagrangian: Callable, y: np.ndarray, ts: np.ndarray) -> None:
    truth = heyoka.on_grid(lagrangian, y.astype(np.longdouble), ts, 1e-19)().astype(float)[-1]
    ladder = [heyoka.on_grid(lagrangian, y, ts, x) for x in heyoka.LADDER]
    first = seconds(ours := with_diffmech(lagrangian, y, ts))
    last = [lambda run=run: run()[-1] for run in ladder]
    found = at_equal_error(ours, last, last_error(truth))
    tell(name, peer="heyoka's `propagate_grid`", first=first, **found)


if __name__ == "__main__":
    one_core()
    chosen = {"Hénon-Heiles": SYSTEMS["Hénon-Heiles"]} if QUICK else SYSTEMS
    for name, (lagrangian, start) in chosen.items():
        compare(f"one {name}", lagrangian, start, 1000.0)
        grid = np.linspace(0, 1000, 10_000)
        compare_on_grid(f"one {name}, 10,000 outputs", lagrangian, start, grid)
    for name, (lagrangian, start) in {} if QUICK else chosen.items():
        compare(f"2,048 × {name}", lagrangian, scattered(start, 2048), 20.0)
