"""Time against error for each solver. `--quick` takes fewer points, to check that it runs."""

import sys
import timeit
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from _figure import new_figure, save

import diffmech as dm
from diffmech.solvers import Composition, GaussRadau, Taylor, Variational

POINTS = 2 if "--quick" in sys.argv else 9
TOLERANCES, STEPS = np.logspace(-4, -14, POINTS), np.geomspace(0.4, 0.008, POINTS)
SOLVERS = {
    "Taylor (default)": (Taylor(), "rtol", TOLERANCES),
    "Dopri8": (diffrax.Dopri8(), "rtol", TOLERANCES),
    "Tsit5": (diffrax.Tsit5(), "rtol", TOLERANCES),
    "GaussRadau": (GaussRadau(), "rtol", TOLERANCES),
    "Variational(4)": (Variational(4), "dt", STEPS),
    "Variational(8)": (Variational(8), "dt", 2 * STEPS),
    "Composition(4)": (Composition(4), "dt", STEPS),
    "Composition(8)": (Composition(8), "dt", 2 * STEPS),
}


def double_pendulum(t: Any, q: Any, v: Any, args: Any) -> Any:
    kinetic = v[0] ** 2 + v[1] ** 2 / 2 + v[0] * v[1] * jnp.cos(q[0] - q[1])
    return kinetic + 2 * jnp.cos(q[0]) + jnp.cos(q[1])


def finish(error: Any, setting: float) -> float:
    return float(error(setting))


def measure(axes: Any, title: str, system: dm.Lagrangian, q: Any, v: Any, end: float) -> None:
    exact = dm.integrate(system, q, v, [0, end], solver=GaussRadau(), rtol=1e-16).q[-1]
    print(f"{title}: milliseconds for an error of 1e-6 and of 1e-9")
    for colour, (name, (solver, knob, settings)) in enumerate(SOLVERS.items()):
        if isinstance(solver, Composition) and system.function is double_pendulum:
            continue

        @jax.jit
        def error(setting: Any, solver: Any = solver, knob: str = knob) -> Any:
            path = dm.integrate(system, q, v, [0, end], solver=solver, **{knob: setting})
            return jnp.linalg.norm(path.q[-1] - exact)

        errors = np.array([error(x) for x in settings])
        runs = [timeit.repeat(partial(finish, error, x), number=1, repeat=3) for x in settings]
        times = 1e3 * np.min(runs, axis=1)
        axes.loglog(errors, times, ".-", color=f"C{colour}", label=name)
        best = np.fmin.accumulate(np.fmin(errors, 1))
        needed = np.interp(-np.log([1e-6, 1e-9]), -np.log(best), np.log(times), right=np.nan)
        print(f"  {name:17}", *(f"{x:8.1f}" if x == x else "       -" for x in np.exp(needed)))
    axes.set(xlabel="error in the final position", ylabel="time (ms)", title=title, xlim=(1e-14, 1))


figure, panels = new_figure(3)
kepler = dm.Lagrangian(lambda t, q, v, args: v @ v / 2 + 1 / jnp.linalg.norm(q))
for axes, e, orbits in zip(panels, (0.1, 0.9), (1000, 100), strict=False):
    start = np.array([1 - e, 0]), np.array([0, np.sqrt((1 + e) / (1 - e))])
    measure(axes, f"Kepler, e = {e}, {orbits} orbits", kepler, *start, 2 * np.pi * orbits)
swinging = dm.Lagrangian(double_pendulum), np.array([0.5, 0.8]), np.zeros(2)
measure(panels[2], "Double pendulum to t = 1000", *swinging, 1000.0)
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
save(figure, "work_precision")
