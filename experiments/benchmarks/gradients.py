"""Derivatives for six parameters of a double pendulum, of one motion and of 2,048."""

import functools
from typing import Any

import _heyoka_peer as heyoka
import jax
import numpy as np
from _measure import QUICK, at_equal_error, best_times, one_core, seconds, tell
from _systems import PARAMETERS, SYSTEMS, loaded_pendulum, scattered

import diffmech as dm


def compare(name: str, y: np.ndarray, end: float, modes: tuple[str, ...]) -> None:
    def angle(p: Any) -> Any:
        solve = dm.integrate if y.ndim == 1 else dm.ensemble
        q, v = np.split(y, 2, axis=-1)
        path = solve(dm.Lagrangian(loaded_pendulum), q, v, [0, end], p)
        return path.q[..., -1, 0].sum()

    variational = functools.partial(heyoka.slopes, loaded_pendulum, y, end, PARAMETERS)
    truth, ladder = variational(heyoka.TIGHTEST)(), list(map(variational, heyoka.LADDER))
    solve = functools.partial(jax.jit(angle), PARAMETERS)
    for mode in modes:
        compiled = jax.jit(getattr(jax, mode)(angle))

        def slope(compiled: Any = compiled) -> Any:
            return jax.tree.leaves(compiled(PARAMETERS))[-1]

        work, first = f"`{mode}` of {name}", seconds(slope)
        ours, theirs = best_times([slope, solve], 20)
        tell(work, peer="the solve", ours=ours, theirs=theirs, first=first)
        if mode == "grad":
            found = at_equal_error(slope, ladder, lambda x: float(np.abs(x - truth).max()))
            tell(work, peer="heyoka's variational equations", first=first, **found)


if __name__ == "__main__":
    one_core()
    start = SYSTEMS["double pendulum"][1]
    compare("one", start, 200.0, ("grad",) if QUICK else ("jacfwd", "grad", "value_and_grad"))
    if not QUICK:
        compare("2,048", scattered(start, 2048), 20.0, ("grad", "value_and_grad"))
