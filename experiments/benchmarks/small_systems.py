"""One small system to t = 1000, and 2,048 to t = 20, against heyoka and plain diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
from _measure import QUICK, Run, at_equal_error, best_times, one_core, seconds, tell
from _systems import SYSTEMS, scattered

import diffmech as dm


def with_diffmech(lagrangian: Callable, y: np.ndarray, end: float, solver: Any = None) -> Run:
    system, (q, v) = dm.Lagrangian(lagrangian), np.split(y, 2, axis=-1)

    def solve(q: Any, v: Any) -> Any:
        path = (dm.integrate if y.ndim == 1 else dm.ensemble)(system, q, v, [0, end], solver=solver)
        return path.q, path.v

    compiled = jax.jit(solve) if y.ndim == 1 else solve
    return lambda: np.concatenate(compiled(q, v), axis=-1)[..., -1, :]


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


def with_heyoka(lagrangian: Callable, y: np.ndarray, end: float, tolerance: float) -> Run:
    symbols, n = heyoka.make_vars(*(f"x{i}" for i in range(y.shape[-1]))), y.shape[-1] // 2
    q, v, kind = symbols[:n], symbols[n:], float if y.dtype == float else y.dtype.type
    system = heyoka.lagrangian(lagrangian(0, q, v, None, heyoka), q, v)
    if y.ndim == 1:
        blocks, stepper = (
            y[None],
            heyoka.taylor_adaptive(system, y, tol=kind(tolerance), fp_type=kind),
        )
        rewind = functools.partial(setattr, stepper, "time")
    else:
        blocks = y.reshape(-1, heyoka.recommended_simd_size(), 2 * n).mT
        stepper = heyoka.taylor_adaptive_batch(system, blocks[0].copy(), tol=tolerance)
        rewind = stepper.set_time

    def solve(block: np.ndarray) -> np.ndarray:
        rewind(kind(0))
        stepper.state[:] = block
        stepper.propagate_until(kind(end))
        return stepper.state.T.copy()

    return lambda: np.reshape([solve(block) for block in blocks], y.shape)


def compare(name: str, lagrangian: Callable, y: np.ndarray, end: float) -> None:
    """The reference is heyoka: in extended precision for one, at its tightest for many."""
    single = y.ndim == 1
    exact = (y.astype(np.longdouble), end, 1e-19) if single else (y, end, 2e-16)
    truth = with_heyoka(lagrangian, exact[0], exact[1], exact[2])().astype(float)

    def error(found: np.ndarray) -> float:
        return float(np.median(np.abs(found - truth).max(axis=-1)))

    series = [with_heyoka(lagrangian, y, end, x) for x in (1e-10, 1e-11, 1e-12, 1e-13, 1e-14)]
    plain = list(map(with_diffrax(lagrangian, y, end), (1e-11, 1e-12, 1e-13)[:: 2 - single]))
    for label, solver in [("", None), *[(", `Taylor()`", dm.solvers.Taylor())] * single]:
        ours = with_diffmech(lagrangian, y, end, solver)
        first = seconds(ours)
        tell(name + label, peer="heyoka", first=first, **at_equal_error(ours, series, error))
        if solver is None:
            found = at_equal_error(ours, plain, error, 2)
            tell(
                name, peer="plain diffrax" if single else "`vmap` of diffrax", first=first, **found
            )


def gradients() -> None:
    def pendulum(t: Any, q: Any, v: Any, p: Any) -> Any:
        kinetic = (
            p[0] * v[0] ** 2 + p[1] * v[1] ** 2 / 2 + p[2] * v[0] * v[1] * jnp.cos(q[0] - q[1])
        )
        return kinetic + 2 * p[3] * jnp.cos(q[0]) + p[4] * jnp.cos(q[1]) + p[5] * q[0]

    def angle(p: Any) -> Any:
        return dm.integrate(
            dm.Lagrangian(pendulum), np.array([0.5, 0.8]), np.zeros(2), [0, 200], p
        ).q[-1, 0]

    p = np.array([1, 1, 1, 1, 1, 0.0])
    solve = functools.partial(jax.jit(angle), p)
    for name in ("jacfwd", "grad"):
        slope = functools.partial(jax.jit(getattr(jax, name)(angle)), p)
        first, (ours, theirs) = seconds(slope), best_times([slope, solve], 20)
        tell(f"`{name}` for 6 parameters", peer="one solve", ours=ours, theirs=theirs, first=first)


if __name__ == "__main__":
    one_core()
    chosen = {"Hénon-Heiles": SYSTEMS["Hénon-Heiles"]} if QUICK else SYSTEMS
    for name, (lagrangian, start) in chosen.items():
        compare(f"one {name}", lagrangian, start, 1000.0)
    if not QUICK:
        for name, (lagrangian, start) in chosen.items():
            compare(f"2,048 × {name}", lagrangian, scattered(start, 2048), 20.0)
        gradients()
