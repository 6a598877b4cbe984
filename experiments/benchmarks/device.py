"""Ensembles of growing size on the whole default device: a GPU if JAX finds one."""

import functools
import resource
import sys

import jax
import numpy as np
from _measure import QUICK, best_times, tell
from _systems import SYSTEMS, scattered

import diffmech as dm

lagrangian, start = SYSTEMS["Hénon-Heiles"]
system = dm.Lagrangian(lagrangian)


def solve(y: np.ndarray) -> jax.Array:
    return dm.ensemble(system, y[:, :2], y[:, 2:], [0, 20], progress=False).q


for dtype in (np.float32, np.float64)[QUICK:]:
    for count in (10**4,) if QUICK else (10**4, 10**5, 10**6):
        (each,) = best_times([functools.partial(solve, scattered(start, count).astype(dtype))], 2)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 1e3
        )
        tell(
            f"{count:,} in {dtype.__name__}",
            device=jax.default_backend(),
            member=each / count,
            memory=peak,
        )
