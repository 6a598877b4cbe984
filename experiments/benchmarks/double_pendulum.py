"""One double pendulum to t = 1000: diffmech against plain diffrax and heyoka, at matched error.

    pip install --only-binary heyoka ".[bench]"
    python experiments/benchmarks/double_pendulum.py

Each is run over a ladder of tolerances, and its time at the target error is read from a straight
line through log time against log error. The reference is heyoka in extended precision.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np

import diffmech as dm

END = 1000.0
START = np.array([0.5, 0.8, 0.0, 0.0])
TARGET_ERROR = 1e-11
TOLERANCES = np.logspace(-10, -13.5, 8)

Solve = Callable[[float], Callable[[], Any]]
"""From a tolerance to a call that returns the final state."""


def lagrangian(t: Any, q: Any, v: Any, args: Any, cos: Any = jnp.cos) -> Any:
    return v[0] ** 2 + v[1] ** 2 / 2 + v[0] * v[1] * cos(q[0] - q[1]) + 2 * cos(q[0]) + cos(q[1])


def with_diffmech() -> Solve:
    system = dm.Lagrangian(lagrangian)

    @jax.jit
    def solve(y: jax.Array, tolerance: float) -> jax.Array:
        path = dm.integrate(system, y[:2], y[2:], [0.0, END], rtol=tolerance)
        return jnp.append(path.q[-1], path.v[-1])

    return lambda tolerance: lambda: solve(START, tolerance)


def with_diffrax() -> Solve:
    def field(t: Any, y: jax.Array, args: None) -> jax.Array:
        q, v = y[:2], y[2:]
        momentum = jax.grad(lagrangian, 2)
        drift = jax.jvp(lambda q: momentum(t, q, v, args), (q,), (v,))[1]
        drive = jax.grad(lagrangian, 1)(t, q, v, args) - drift
        return jnp.append(v, jnp.linalg.solve(jax.jacfwd(momentum, 2)(t, q, v, args), drive))

    @jax.jit
    def solve(y: jax.Array, tolerance: float) -> Any:
        control = diffrax.PIDController(tolerance, tolerance)
        problem = (diffrax.ODETerm(field), diffrax.Dopri8(), 0.0, END, 0.01, y)
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, max_steps=10**6).ys

    return lambda tolerance: lambda: solve(START, tolerance)[0]


def with_heyoka(dtype: Any = np.float64) -> Solve:
    a, b, u, w = heyoka.make_vars("a", "b", "u", "w")
    system = heyoka.lagrangian(lagrangian(0, [a, b], [u, w], None, heyoka.cos), [a, b], [u, w])

    def prepare(tolerance: float) -> Callable[[], Any]:
        kind = float if dtype is np.float64 else dtype
        start = START.astype(dtype)
        stepper = heyoka.taylor_adaptive(system, start, tol=kind(tolerance), fp_type=kind)

        def solve() -> Any:
            stepper.time, stepper.state[:] = kind(0), start
            stepper.propagate_until(kind(END))
            return stepper.state.copy()

        return solve

    return prepare


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    np.asarray(run())
    return time.perf_counter() - start


def first_call() -> float:
    """Tracing, compiling and one solve, in a process that has done nothing else."""
    return float(subprocess.check_output([sys.executable, __file__, "--first-call"]))


def main() -> None:
    solvers = {"diffmech": with_diffmech(), "diffrax": with_diffrax(), "heyoka": with_heyoka()}
    truth = with_heyoka(np.longdouble)(1e-19)().astype(float)
    runs = {name: [solve(float(tol)) for tol in TOLERANCES] for name, solve in solvers.items()}
    errors = {name: [np.abs(run() - truth).max() for run in runs[name]] for name in runs}
    # Taking turns, so that a slow spell of the machine falls on all three alike.
    rounds = [{name: [seconds(run) for run in runs[name]] for name in runs} for _ in range(7)]
    matched = {}
    print(f"jax {jax.__version__}, heyoka {heyoka.__version__}; best of {len(rounds)}")
    for name in runs:
        best = np.min([times[name] for times in rounds], axis=0)
        line = np.polyfit(np.log(errors[name]), np.log(best), 1)
        matched[name] = np.exp(np.polyval(line, np.log(TARGET_ERROR)))
        span = f"errors {max(errors[name]):.0e} to {min(errors[name]):.0e}"
        print(f"  {name:9}{1e3 * matched[name]:7.1f} ms at error {TARGET_ERROR:.0e}  ({span})")
    print(f"{matched['diffrax'] / matched['diffmech']:.1f} times faster than plain diffrax")
    print(f"{matched['diffmech'] / matched['heyoka']:.2f} times heyoka's time")
    print(f"{first_call():.1f} s for the first call, with tracing and compiling")


if __name__ == "__main__":
    if "--first-call" in sys.argv:
        print(seconds(with_diffmech()(1e-12)))
    else:
        main()
