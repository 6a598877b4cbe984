"""Ending a step on an event or a switch, and the state with which the motion goes on."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from diffrax import RESULTS
from jaxtyping import Array, Bool, Int

from ..._compiler import Modes
from ...mechanics._system import Scalar
from .._methods._term import State
from ._abstract import read_row, select, when
from ._problem import Problem, method_at
from ._schedules import Side, resolution
from ._switches import Passage
from ._watch import Signs, Watch

_NO_PROGRESS = 1e-9  # of the time since the start: landings as close as this are at one moment
_SPARE_LANDINGS = 8  # at one moment, beyond one for each thing that is watched


class Crossing(NamedTuple):
    """What the last step showed: non-zero `signs` call for a landing before `until`."""

    signs: Signs
    until: Scalar
    blocked: Bool[Array, ""]  # no step can reach the switch, but it is near enough to coast to
    leaving: Signs  # just after a jump, the sign that its condition is about to take
    which: Int[Array, ""]  # of the last landing
    last: Scalar  # its time
    repeats: Int[Array, ""]  # how many landings in a row have made no progress

    @classmethod
    def none(cls, watch: Watch, t: Scalar) -> "Crossing":
        signs, t = jnp.zeros(watch.conditions + len(watch.switches), t.dtype), jnp.zeros_like(t)
        return cls(signs, t, jnp.bool_(False), signs, jnp.int32(-1), t + jnp.inf, jnp.int32(0))


class Landing(NamedTuple):
    t: Scalar
    y: State
    modes: Modes | None
    crossing: Crossing
    result: RESULTS


def land(
    problem: Problem,
    side: Side,
    t0: Scalar,
    y0: State,
    memory: Any,
    modes: Modes | None,
    crossing: Crossing,
) -> Landing:
    """The first of the crossings of the step from `(t0, y0)`."""
    watch, method = problem.watch, method_at(problem.methods, modes, t0)
    assert watch is not None

    polynomial = method.polynomial(t0, crossing.until, y0) if method.chooses_steps else None

    def reach(t: Scalar) -> State:
        if polynomial is not None:
            return method.along(polynomial, t)
        return method.projected(t, method.step(t0, t, y0, memory).y)

    def motion(t: Scalar) -> State:
        if modes is None:
            return reach(t)
        stepped = jnp.where(crossing.blocked, t0, t)
        return reach(stepped) + (t - stepped).astype(y0.dtype) * method.rates(t0, y0)

    t, which = watch.locate(motion, t0, crossing.until, modes, crossing.signs, crossing.leaving)
    stop = cast(RESULTS, RESULTS.event_occurred)
    landing = Landing(t, motion(t), modes, crossing._replace(which=which), stop)
    if not problem.goes_on_from_landings:
        return landing
    landing = _go_on(problem, watch, side, t0, landing)
    return landing._replace(result=RESULTS.where(watch.stops_at(which), stop, landing.result))


def _go_on(problem: Problem, watch: Watch, side: Side, t0: Scalar, at: Landing) -> Landing:
    t, y, modes, crossing, _ = at
    which, signs, flow = crossing.which, crossing.signs, side.direction.astype(t.dtype)
    is_event, result = which < watch.conditions, cast(RESULTS, RESULTS.successful)
    if watch.jump is not None:
        jump = functools.partial(watch.jump, t, y, modes, which, flow.astype(y.dtype))
        y = jump() if modes is None else when(is_event, jump, y)
        if problem.switches is not None:
            modes = select(is_event, problem.switches.follow(t, at.y, modes, y), modes)
    if problem.switches is not None and modes is not None:
        heading = jnp.where(is_event, 0, read_row(signs, which))
        number = jnp.maximum(which - watch.conditions, 0)
        passage = problem.switches.cross(t, at.y, at.modes, number, heading, flow)
        y, modes, possible = select(is_event, Passage(y, modes, jnp.bool_(True)), passage)
        modes = jax.lax.stop_gradient(modes)
        elapsed = abs(t - side.t0) + abs(crossing.until - t0)
        lingers = abs(t - crossing.last) <= _NO_PROGRESS * elapsed + 512 * resolution(t)
        repeats = jnp.where(lingers, crossing.repeats + ~is_event, 0)
        crossing = crossing._replace(last=t, repeats=repeats)
        chatters = repeats > len(signs) + _SPARE_LANDINGS
        result = RESULTS.where(chatters | ~possible, RESULTS.stagnation, result)

    waiting = jnp.zeros(len(signs), bool)
    if watch.conditions:
        rate = flow.astype(y.dtype) * method_at(problem.methods, modes, t).rates(t, y)
        values, rates = jax.jvp(lambda t, y: watch.values(t, y, modes), (t, y), (flow, rate))
        index = jnp.arange(len(signs))
        this, other = (index == which) & is_event, (index != which) & (index < watch.conditions)
        waiting = other & (signs * values >= 0) & (signs * rates > 0)  # as in a corner
        moved = abs(t - t0) > 8 * jnp.finfo(t.dtype).eps * abs(t)
        stuck = ~moved & jnp.any(this & (crossing.leaving != 0))
        result = RESULTS.where(stuck, RESULTS.max_steps_rejected, result)
        left = moved & (is_event | (values * crossing.leaving > 0))
        leaving = jnp.where(this, jnp.sign(rates), jnp.where(left, 0, crossing.leaving))
        crossing = crossing._replace(leaving=leaving)
    crossing = crossing._replace(signs=jnp.where(waiting, signs, 0), until=t)
    lost = ~jnp.isfinite(y).all() & (result != RESULTS.stagnation)
    return Landing(t, y, modes, crossing, RESULTS.where(lost, RESULTS.nonfinite, result))
