"""The march from a starting state to output times on either side of it."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jaxtyping import Array, Bool, Float, Int

from ..mechanics._system import Scalar
from ._differentiable import run
from ._loop import AbstractLoop, Mode, Pass, select, when
from ._method import Method
from ._opaque import with_transpose
from ._schedules import AbstractSchedule, AdaptiveSteps, Side
from ._term import State
from ._watch import Watch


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
    return jnp.cumsum(jnp.append(False, times[1:] != times[:-1]), dtype=jnp.int32)


@_slots.defjvp
def _slots_when_times_move(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    """Equal times may move apart, so each needs its own slot."""
    (times,) = primals
    every = jnp.isnan(times) | True  # made from `times`, so that `vmap` batches both rules alike
    return jnp.cumsum(every, dtype=jnp.int32) - 1, np.zeros(len(times), jax.dtypes.float0)


def is_okay(result: RESULTS) -> Bool[Array, ""]:
    return jnp.logical_or(result == RESULTS.successful, result == RESULTS.event_occurred)


class _Node(NamedTuple):
    t: Scalar
    y: State
    memory: Any


class _Crossing(NamedTuple):
    """What the last step showed: non-zero `signs` call for a pass that lands on the event."""

    signs: Array
    until: Scalar
    which: Array
    leaving: Array  # just after a jump, the sign that its condition is about to take


class _Control(NamedTuple):
    slot: Array
    pace: Any
    steps: Array
    result: RESULTS
    crossing: _Crossing | None


class _March(AbstractLoop):
    problem: Problem
    side: Side
    table: Any

    @classmethod
    def solve(
        cls, problem: Problem, side: Side, node: _Node, behind: Array, verdict: RESULTS
    ) -> Trajectory:
        table, pace = _constant(problem.schedule.start(problem.method, side, node.y))
        crossing = None
        if problem.watch is not None:
            signs = jnp.zeros_like(problem.watch.conditions(node.t, node.y))
            crossing = _Crossing(signs, jnp.zeros_like(node.t), jnp.int32(-1), signs)
        first = behind - (side.direction < 0)
        control = _Control(first, pace, jnp.int32(0), jax.tree.map(jnp.asarray, verdict), crossing)
        node, ys, control = run(cls(problem, side, table), node, control)

        missed = side.direction * (jnp.arange(len(ys)) - control.slot) >= 0
        ts, events = side.times, jnp.full(len(ys), -1, jnp.int32)
        if crossing is not None:
            held = missed & (control.result == RESULTS.event_occurred)
            ts, events = select(held, (node.t, control.crossing.which), (ts, events))
        last = _spoiled(~is_okay(control.result), node.y)
        ys = jnp.where(missed[:, None], last[None], ys)
        return Trajectory(ts, ys, events, control.result, control.steps, node.t)

    def running(self, control: _Control) -> Bool[Array, ""]:
        return self._unfinished(control.slot) & (control.result == RESULTS.successful)

    def blank(self, state: _Node) -> Array:
        return jnp.zeros((len(self.side.times), *state.y.shape), state.y.dtype)

    def attempt(self, state: _Node, control: _Control, mode: Mode) -> Pass:
        stepped = self._step(state, control, mode)
        if control.crossing is None:
            return stepped
        landing = self.running(control) & jnp.any(control.crossing.signs != 0)
        return when(landing, lambda: self._land(state, control), jax.tree.map(jnp.asarray, stepped))

    def _step(self, node: _Node, control: _Control, mode: Mode) -> Pass:
        problem = self.problem
        plan = problem.schedule.plan(self.side, self.table, node.t, control.slot, control.pace)
        seen = problem.watch is not None or plan.outputs
        method, schedule = problem.method, problem.schedule
        plain = Mode.DIFFERENTIATED not in mode
        if isinstance(schedule, AdaptiveSteps) and method.sets_its_pace(plain):
            step = method.step_within(node.t, plan.t, node.y, schedule.rtol, schedule.atol)
            plan = plan._replace(t=step.t, outputs=plan.outputs & (step.t == plan.t))
            step = step._replace(memory=node.memory)
        else:
            step = method.step(
                node.t, plan.t, node.y, node.memory, plain or Mode.LANES in mode, seen
            )
        kept: Any = True
        after = control
        if Mode.REPLAY not in mode:
            loop, *taken = _constant((self, node, plan, step))
            kept, after = loop._review(*taken, control, mode)
        moved = _Node(plan.t, step.y, step.memory)
        slot = jnp.where(kept & plan.outputs, control.slot, len(self.side.times))
        return Pass(select(kept & plan.advances, moved, node), step.y, after, kept, slot)

    def _land(self, node: _Node, control: _Control) -> Pass:
        method, watch, crossing = self.problem.method, self.problem.watch, control.crossing
        assert watch is not None
        assert crossing is not None

        def motion(t: Scalar) -> State:
            return method.step(node.t, t, node.y, node.memory).y

        t, which = watch.locate(motion, node.t, crossing.until, crossing.signs, crossing.leaving)
        y, memory, result = motion(t), node.memory, cast(RESULTS, RESULTS.event_occurred)
        after = crossing._replace(which=which)
        if watch.jump is not None:
            flow = self.side.direction.astype(t.dtype)
            y = watch.jump(t, y, which, flow)
            memory = method.start(t, y)
            values, rates = jax.jvp(watch.conditions, (t, y), (flow, flow * method.field(t, y)))
            this, signs = jnp.arange(len(values)) == which, crossing.signs
            waiting = ~this & (signs * values >= 0) & (signs * rates > 0)  # as in a corner
            moved = abs(t - node.t) > 8 * jnp.finfo(t.dtype).eps * abs(t)
            leaving = jnp.where(this, jnp.sign(rates), jnp.where(moved, 0, crossing.leaving))
            after = _Crossing(jnp.where(waiting, signs, 0), t, which, leaving)
            stuck = ~moved & jnp.any(this & (crossing.leaving != 0))
            going = RESULTS.where(stuck, RESULTS.max_steps_rejected, RESULTS.successful)
            going = RESULTS.where(jnp.isfinite(y).all(), going, RESULTS.nonfinite)
            result = RESULTS.where(watch.stops_at(which), result, going)
        control = control._replace(result=result, crossing=_constant(after))
        nowhere = jnp.int32(len(self.side.times))
        return Pass(_Node(t, y, memory), node.y, control, jnp.bool_(True), nowhere)

    def _review(
        self, node: _Node, plan: Any, step: Any, control: _Control, mode: Mode
    ) -> tuple[Array, _Control]:
        problem, crossing = self.problem, control.crossing
        kept, pace, result = problem.schedule.judge(
            problem.method, node.t, node.y, plan, step, control.pace, mode
        )
        if problem.watch is not None and crossing is not None:
            signs = problem.watch.crossings(node.t, node.y, plan.t, step.y, crossing.leaving)
            crossed = kept & jnp.any(signs != 0)
            kept, pace = kept & ~crossed, select(crossed, control.pace, pace)
            left = kept & plan.advances & (plan.t != node.t)
            leaving = jnp.where(left, 0, crossing.leaving)
            crossing = _Crossing(jnp.where(crossed, signs, 0), plan.t, crossing.which, leaving)
        slot = control.slot + jnp.where(kept & plan.outputs, self.side.direction, 0)
        steps = control.steps + 1
        after = _Control(slot, pace, steps, result, crossing)
        spent = self.running(after) & (steps >= problem.max_steps)
        after = after._replace(result=RESULTS.where(spent, RESULTS.max_steps_reached, result))
        return kept & self.running(control), select(self.running(control), after, control)

    def _unfinished(self, slot: Array) -> Bool[Array, ""]:
        return (slot >= 0) & (slot < self.side.size)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@jax.custom_jvp
def _spoiled(failed: Bool[Array, ""], y: State) -> State:
    """NaN if `failed`, with NaN derivatives too; but a caller that masks it out loses nothing."""
    return jnp.where(failed, jnp.nan, y)


@_spoiled.defjvp
def _spoiled_jvp(primals: tuple[Array, State], tangents: tuple[Any, State]) -> tuple[State, State]:
    (tangent,) = with_transpose(
        lambda failed, d: [jnp.where(failed[0], jnp.nan, d[0])],
        lambda failed, d: [jnp.where(failed[0] & (d[0] != 0), jnp.nan, d[0])],
        primals[:1],
        tangents[1:],
    )
    return _spoiled(*primals), tangent
