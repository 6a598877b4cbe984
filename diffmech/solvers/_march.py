"""The march from a starting state to output times on either side of it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jaxtyping import Array, Bool, Float, Int

from ..mechanics._equations import Scalar
from ._differentiable import run
from ._events import Watch
from ._loop import AbstractLoop, Mode, Pass, select
from ._method import Method, State
from ._schedules import AbstractSchedule, Side


class Problem(eqx.Module):
    """All that a march needs but its start and its outputs."""

    method: Method
    schedule: AbstractSchedule
    watch: Watch | None
    max_steps: Int[Array, ""]


class Trajectory(NamedTuple):
    """The outputs, in the order asked for. Those that a failure left unreached are NaN."""

    ts: Float[Array, " times"]
    ys: Float[Array, "times 2*n"]
    events: Int[Array, " times"]
    result: RESULTS
    steps: Int[Array, ""]
    stopped: Scalar  # where a failure happened


def march(problem: Problem, t0: Scalar, y0: State, ts: Array, verdict: RESULTS) -> Trajectory:
    """Visit `ts`, in any order, from `(t0, y0)`; unless `verdict` on the start is a failure."""
    order = jnp.argsort(jax.lax.stop_gradient(ts))
    slots = jnp.zeros(len(ts), jnp.int32).at[order].set(_slots(ts[order]), unique_indices=True)
    times, count = ts[jnp.zeros_like(order).at[slots].max(jnp.arange(len(ts)))], slots.max() + 1
    behind = jnp.where(ts < t0, slots + 1, 0).max()
    memory = problem.method.start(t0, y0)

    def one_side(direction: Array) -> Trajectory:
        side = Side(t0, times, count, direction)
        return _March.solve(problem, side, _Node(t0, y0, memory), behind, verdict)

    sides = jax.lax.map(one_side, jnp.array([-1, 1], jnp.int32))
    place = ((ts >= t0).astype(jnp.int32), slots)
    back, ahead = (jax.tree.map(lambda x, i=i: x[i], sides) for i in (0, 1))
    blamed = ~is_okay(back.result) | (ahead.result == RESULTS.successful)
    result, stopped = select(blamed, (back.result, back.stopped), (ahead.result, ahead.stopped))
    outputs = (sides.ts[place], sides.ys[place], sides.events[place])
    return Trajectory(*outputs, result, back.steps + ahead.steps, stopped)


@jax.custom_jvp
def _slots(times: Float[Array, " times"]) -> Int[Array, " times"]:
    """Number the sorted times. Equal ones share a slot, so padding with repeats costs nothing."""
    return jnp.cumsum(jnp.diff(times, prepend=times[:1]) != 0, dtype=jnp.int32)


@_slots.defjvp
def _slots_when_times_move(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    """Equal times may move apart, so each needs its own slot."""
    (times,) = primals
    return jnp.arange(len(times), dtype=jnp.int32), np.zeros(len(times), jax.dtypes.float0)


def is_okay(result: RESULTS) -> Bool[Array, ""]:
    return (result == RESULTS.successful) | (result == RESULTS.event_occurred)


class _Node(NamedTuple):
    t: Scalar
    y: State
    memory: Any


class _Control(NamedTuple):
    slot: Array
    pace: Any
    steps: Array
    result: RESULTS
    crossings: Any  # those of the last step tried, with the time at which it ended


class _March(AbstractLoop):
    problem: Problem
    side: Side
    table: Any

    @classmethod
    def solve(
        cls, problem: Problem, side: Side, node: _Node, behind: Array, verdict: RESULTS
    ) -> Trajectory:
        table, pace = jax.lax.stop_gradient(problem.schedule.start(problem.method, side, node.y))
        watch, crossings = problem.watch, None
        if watch is not None:
            crossings = jax.lax.stop_gradient((0 * watch.conditions(node.t, node.y), node.t))
        first = behind - (side.direction < 0)
        control = _Control(first, pace, jnp.int32(0), jax.tree.map(jnp.asarray, verdict), crossings)
        node, ys, control = run(cls(problem, side, table), node, control)

        missed = side.direction * (jnp.arange(len(ys)) - control.slot) >= 0
        ts, events, last = side.times, jnp.full(len(ys), -1), jnp.full_like(node.y, jnp.nan)
        if watch is not None:

            def motion(t: Scalar) -> State:
                return problem.method.step(node.t, t, node.y, node.memory).y

            occurred = control.result == RESULTS.event_occurred
            signs = jnp.where(occurred, control.crossings[0], 0)
            t, which = watch.locate(motion, node.t, control.crossings[1], signs)
            ts, events = select(missed & occurred, (t, which), (ts, events))
            last = jnp.where(occurred, motion(t), last)
        ys = jnp.where(missed[:, None], last[None], ys)
        return Trajectory(ts, ys, events, control.result, control.steps, node.t)

    def running(self, control: _Control) -> Bool[Array, ""]:
        return self._unfinished(control.slot) & (control.result == RESULTS.successful)

    def blank(self, state: _Node) -> Array:
        return jnp.zeros((len(self.side.times), *state.y.shape), state.y.dtype)

    def attempt(self, state: _Node, control: _Control, mode: Mode) -> Pass:
        problem = self.problem
        plan = problem.schedule.plan(self.side, self.table, state.t, control.slot, control.pace)
        step = problem.method.step(state.t, plan.t, state.y, state.memory, mode == Mode.PLAIN)
        kept: Any = True
        after = control
        if mode != Mode.REPLAY:
            loop, *step_taken = _constant((self, state, plan, step))
            kept, after = loop._review(*step_taken, control, mode)
        moved = _Node(plan.t, step.y, step.memory)
        slot = jnp.where(kept & plan.outputs, control.slot, len(self.side.times))
        return Pass(select(kept & plan.advances, moved, state), step.y, after, kept, slot)

    def _review(
        self, node: _Node, plan: Any, step: Any, control: _Control, mode: Mode
    ) -> tuple[Array, _Control]:
        problem, crossings = self.problem, None
        kept, pace, result = problem.schedule.judge(
            problem.method, node.t, node.y, plan, step, control.pace, mode
        )
        if problem.watch is not None:
            crossings = problem.watch.crossings(node.t, node.y, plan.t, step.y), plan.t
            crossed = kept & jnp.any(crossings[0] != 0)
            kept, result = kept & ~crossed, RESULTS.where(crossed, RESULTS.event_occurred, result)
        slot = control.slot + jnp.where(kept & plan.outputs, self.side.direction, 0)
        steps = control.steps + 1
        after = _Control(slot, pace, steps, result, crossings)
        spent = self.running(after) & (steps >= problem.max_steps)
        after = after._replace(result=RESULTS.where(spent, RESULTS.max_steps_reached, result))
        return kept & self.running(control), select(self.running(control), after, control)

    def _unfinished(self, slot: Array) -> Bool[Array, ""]:
        return (slot >= 0) & (slot < self.side.count)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
