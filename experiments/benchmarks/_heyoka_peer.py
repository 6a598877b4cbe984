"""heyoka's side of the benchmarks. A batch goes through its batch mode, a block at a time."""

import functools
from collections.abc import Callable
from typing import Any

import heyoka
import numpy as np
from _measure import Run

LADDER = (1e-10, 1e-11, 1e-12, 1e-13, 1e-14)
TIGHTEST = 2e-16


def _equations(lagrangian: Callable, n: int) -> Any:
    symbols = heyoka.make_vars(*(f"x{i}" for i in range(2 * n)))
    q, v = symbols[:n], symbols[n:]
    return heyoka.lagrangian(lagrangian(heyoka.time, q, v, heyoka.par, heyoka), q, v)


def _to_the_end(equations: Any, y: np.ndarray, end: float, tolerance: float, p: Any = None) -> Run:
    """The last state of each member, with any variations after it."""
    kind = float if y.dtype == float else y.dtype.type
    if y.ndim == 1:
        blocks, given = y[None], {} if p is None else {"pars": p}
        stepper = heyoka.taylor_adaptive(equations, y, tol=kind(tolerance), fp_type=kind, **given)
        rewind = functools.partial(setattr, stepper, "time")
    else:
        lanes = heyoka.recommended_simd_size()
        blocks = y.reshape(-1, lanes, y.shape[-1]).mT
        given = {} if p is None else {"pars": np.tile(p[:, None], lanes)}
        stepper = heyoka.taylor_adaptive_batch(equations, blocks[0].copy(), tol=tolerance, **given)
        rewind = stepper.set_time
    variations = stepper.state[y.shape[-1] :].copy()

    def solve(block: np.ndarray) -> np.ndarray:
        rewind(kind(0))
        stepper.state[: len(block)] = block
        if len(variations):
            stepper.state[len(block) :] = variations
        stepper.propagate_until(kind(end))
        return stepper.state.T.copy()

    return lambda: np.reshape([solve(block) for block in blocks], (*y.shape[:-1], -1))


def last_states(lagrangian: Callable, y: np.ndarray, end: float, tolerance: float) -> Run:
    return _to_the_end(_equations(lagrangian, y.shape[-1] // 2), y, end, tolerance)


def on_grid(lagrangian: Callable, y: np.ndarray, ts: np.ndarray, tolerance: float) -> Run:
    kind = float if y.dtype == float else y.dtype.type
    equations, grid = _equations(lagrangian, len(y) // 2), ts.astype(y.dtype)
    stepper = heyoka.taylor_adaptive(equations, y, tol=kind(tolerance), fp_type=kind)

    def solve() -> np.ndarray:
        stepper.time, stepper.state[:] = kind(0), y
        return stepper.propagate_grid(grid)[-1]

    return solve


def slopes(lagrangian: Callable, y: np.ndarray, end: float, p: np.ndarray, tolerance: float) -> Run:
    """Of the first coordinate at the end, summed over the members, by variational equations."""
    size = y.shape[-1]
    varied = heyoka.var_ode_sys(_equations(lagrangian, size // 2), heyoka.var_args.params)
    solve = _to_the_end(varied, y, end, tolerance, p)
    return lambda: np.atleast_2d(solve())[:, size : size + len(p)].sum(0)
