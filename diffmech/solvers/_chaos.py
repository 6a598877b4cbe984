"""Two views of a long motion: where it pierces a surface, and how fast its neighbours leave."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import is_concrete
from .._errors import InputError, SolveError
from ..mechanics._constraints import is_negligible
from ..mechanics._system import AbstractSystem, Scalar, StateFunction
from ._events import Event
from ._flow import Flow
from ._path import Path, describe
from ._term import State, halves

_STEPS_PER_CROSSING = 10**6


def poincare_section(
    system: AbstractSystem,
    q0: PyTree,
    v0: PyTree,
    surface: StateFunction,
    count: int,
    args: PyTree = None,
    *,
    direction: int = 1,
    t0: ArrayLike = 0.0,
    throw: bool = True,
    **options: Any,
) -> Path:
    """The first `count` crossings of `surface(t, q, v, args) = 0` after `t0`, as a `Path`.

    `direction` is as for an `Event`, and the `options` go to `integrate`. `max_steps` limits the
    wait for each crossing, by default to a million steps.
    """
    if count < 1 or "event" in options or options.get("dense"):
        raise InputError("A section needs count >= 1, and takes no event and no dense output.")
    flow, t0, y = _start(system, t0, q0, v0, args, {"max_steps": _STEPS_PER_CROSSING} | options)
    path = _section(flow, t0, y, Event(surface, direction), count)
    if throw and is_concrete(path.result) and not path.ok:
        found = int(jnp.isfinite(path.ts).sum())
        raise SolveError(
            f"The motion crossed the surface {found} times of {count}: check that it returns to "
            f"it. {path.message}"
        )
    return path


@eqx.filter_jit
def _section(flow: Flow, t0: Scalar, y: State, event: Event, count: int) -> Path:
    def cross(carry: tuple, again: Array) -> tuple[tuple, Path]:
        start, y = carry

        def surface(t: Any, q: Any, v: Any, args: Any) -> Array:  # not the crossing just made
            return jnp.where(again & (t == start), 0, event.condition(t, q, v, args))

        forever = jnp.full(1, jnp.inf, y.dtype)
        path, ys = flow.path(start, y, forever, event=Event(surface, event.direction))
        return (path.ts[0], ys[0]), path

    _, paths = jax.lax.scan(cross, (t0, y), jnp.arange(count) > 0)
    crossed = paths.result == RESULTS.event_occurred
    first_failure = jax.tree.map(lambda x: x[jnp.argmin(crossed)], paths.result)
    result = RESULTS.where(jnp.all(crossed), RESULTS.successful, first_failure)
    ts, q, v, events = jax.tree.map(lambda x: x[:, 0], (paths.ts, paths.q, paths.v, paths.event))
    ts = jnp.where(crossed, ts, jnp.nan)
    return dataclasses.replace(
        paths, ts=ts, q=q, v=v, event=events, result=result, steps=paths.steps.sum()
    )


def lyapunov_exponents(
    system: AbstractSystem,
    q0: PyTree,
    v0: PyTree,
    ts: Any,
    args: PyTree = None,
    *,
    count: int | None = None,
    **options: Any,
) -> Float[Array, "times-1 count"]:
    """The `count` largest exponents (by default all), as estimated at each of `ts` after the first.

    Displacements are made orthonormal again at each of `ts` (Benettin et al. 1980), so space these
    by no more than a few e-foldings. The last row is the best estimate, and the others show
    whether it has settled. A failed integration raises; under `jit` or `vmap` it gives NaN.
    """
    if jnp.ndim(ts := jnp.asarray(ts)) != 1 or len(ts) < 2:
        raise InputError("ts must hold the start and the times of renormalising: use a linspace.")
    flow, t0, y = _start(system, ts[0], q0, v0, args, options)
    equations: Any = flow.equations
    freedoms = len(y)
    if equations.constrained:
        q, v = halves(y)
        freedoms -= len(equations.gaps(t0, q)) + len(equations.slips(t0, q, v))
    if not 1 <= (count := freedoms if count is None else count) <= freedoms:
        raise InputError(f"This system has {freedoms} exponents. Choose a count from 1 to that.")
    estimates, results = _benettin(flow, ts.astype(y.dtype), y, count)
    if is_concrete(results) and not jnp.all(reached := results == RESULTS.successful):
        where = int(jnp.argmin(reached))
        reason = describe(jax.tree.map(lambda x: x[where], results))
        raise SolveError(f"The integration stopped after t = {ts[where]:g}. {reason}")
    return estimates


@eqx.filter_jit
def _benettin(flow: Flow, ts: Array, y: State, count: int) -> tuple[Array, RESULTS]:
    def advance(carry: tuple[State, Array], span: Array) -> tuple[tuple, tuple]:
        y, frame = carry

        def moved(weights: Array) -> tuple[State, tuple]:
            end, result = flow(span[0], y + frame @ weights, span[1])
            return end, (end, result)

        stretched, (y, result) = jax.jacfwd(moved, has_aux=True)(jnp.zeros(count, y.dtype))
        frame, triangle = jnp.linalg.qr(stretched)
        return (y, frame), (jnp.log(abs(jnp.diagonal(triangle))), result)

    generic = jnp.asarray(np.random.default_rng(0).normal(size=(len(y), count)), y.dtype)
    frame = jnp.linalg.qr(jax.jacfwd(flow.project, 1)(ts[0], y) @ generic)[0]
    _, (growth, results) = jax.lax.scan(advance, (y, frame), jnp.stack([ts[:-1], ts[1:]], axis=1))
    estimates = jnp.cumsum(growth, axis=0) / abs(ts[1:, None] - ts[0])
    return -jnp.sort(-estimates, axis=1), results


def _start(
    system: AbstractSystem, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree, options: dict
) -> tuple[Flow, Scalar, State]:
    flow, t, y = Flow.of(system, t, q, v, args, options)
    if flow.equations.constrained:
        obeys = is_negligible(flow.project(t, y) - y, y)
        if is_concrete(obeys) and not obeys:
            raise flow.equations.start_error(t, *halves(y))
    return flow, t, y
