"""The outer planets for 100,000 years against REBOUND's WHFast, at equal energy error.

    pip install --only-binary heyoka ".[bench]"
    python experiments/benchmarks/outer_planets.py

Both have their corrector of order 11, and WHFast is in its fast mode, `safe_mode = 0`. Each is run
over a ladder of steps, and its time at the target error is read from a line through log time and
log error.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import rebound

import diffmech as dm

TIMES = np.linspace(0, 100_000 * 365.25, 101)
STEPS = 365.25 * np.array([0.125, 0.2, 0.25, 0.4, 0.5])
TARGET_ERROR = 3e-10
SYSTEM, Q, V = dm.sky.solar_system(dm.sky.J2000, ["jupiter", "saturn", "uranus", "neptune"])


@jax.jit
def with_diffmech(dt: float) -> Any:
    path = dm.integrate(SYSTEM, Q, V, TIMES, solver=dm.orbits.WisdomHolman(), dt=dt)
    return SYSTEM.integrals(path.ts, path.q, path.v).energy


def with_rebound(dt: float) -> Any:
    simulation = rebound.Simulation()
    for m, (x, y, z), (vx, vy, vz) in zip(*map(np.asarray, (SYSTEM.gm, Q, V)), strict=True):
        simulation.add(m=m, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    simulation.integrator, simulation.dt = "whfast", dt
    simulation.integrator.safe_mode, simulation.integrator.corrector = 0, 11
    energies = [simulation.energy()]
    for t in TIMES[1:]:
        simulation.integrate(t, exact_finish_time=0)
        energies.append(simulation.energy())
    return energies


def seconds_at_target(name: str, solve: Callable[[float], Any]) -> float:
    seconds, errors = [], []
    for dt in STEPS:
        runs = []
        for _ in range(3):
            start = time.perf_counter()
            energies = np.asarray(solve(dt))
            runs.append(time.perf_counter() - start)
        seconds.append(min(runs))
        errors.append(np.sqrt(np.mean((energies / energies[0] - 1) ** 2)))
        print(f"{name}, {dt:5.1f} days: {seconds[-1]:.3f} s, rms energy error {errors[-1]:.1e}")
    line = np.polyfit(np.log(errors), np.log(seconds), 1)
    return float(np.exp(np.polyval(line, np.log(TARGET_ERROR))))


if __name__ == "__main__":
    start = time.perf_counter()
    memory = with_diffmech.lower(STEPS[0]).compile().memory_analysis()
    print(f"jax {jax.__version__}, REBOUND {rebound.__version__}")
    print(f"compiled in {time.perf_counter() - start:.1f} s, for any number of steps")
    print(f"working memory: {memory.temp_size_in_bytes / 1e3:.0f} kB")  # type: ignore[union-attr]
    ours = seconds_at_target("diffmech", with_diffmech)
    theirs = seconds_at_target("WHFast", with_rebound)
    print(f"at {TARGET_ERROR:.0e}: {ours:.3f} s against {theirs:.3f} s, {ours / theirs:.2f} times")
