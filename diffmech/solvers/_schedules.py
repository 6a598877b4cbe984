"""When the steps end: wherever the error allows, or on a fixed grid.

Outputs are reached by a step of the solver itself, never by interpolation. So they have the
solver's full order, which diffrax's interpolants do not.
"""

import abc
import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jaxtyping import Array, Bool, Float, Int

from ..mechanics._system import Scalar
from ._loop import Mode, read_row, select
from ._method import Method, Step
from ._term import State

_STEPS_AT_REST = 1000


class Side(NamedTuple):
    """The first `size` of `times` are sorted, to be visited from `t0` in `direction` (±1)."""

    t0: Scalar
    times: Float[Array, " times"]
    size: Int[Array, ""]
    direction: Int[Array, ""]


class Plan(NamedTuple):
    """The next step: where it ends, whether that is an output, and whether to go on from there."""

    t: Scalar
    outputs: Bool[Array, ""]
    advances: Bool[Array, ""] | bool


class Verdict(NamedTuple):
    accepted: Bool[Array, ""]
    pace: Any
    result: RESULTS


class AbstractSchedule(eqx.Module):
    """Its `pace` is what it remembers between steps, and is never differentiated."""

    @abc.abstractmethod
    def start(self, method: Method, side: Side, y: State) -> tuple[Any, Any]:
        """A table that stays fixed during the march, and the first pace."""

    @abc.abstractmethod
    def plan(self, side: Side, table: Any, t: Scalar, slot: Array, pace: Any) -> Plan:
        """The step from `t`, when the next output is number `slot`."""

    @abc.abstractmethod
    def judge(
        self, method: Method, t: Scalar, y: State, plan: Plan, step: Step, pace: Any, mode: Mode
    ) -> Verdict:
        """Whether the step stands."""

    @abc.abstractmethod
    def snap(self, t0: Scalar, times: Array) -> Array:
        """Times near these, no farther from `t0`, from which the march can be taken up again."""


class FixedSteps(AbstractSchedule):
    """Steps end on the grid `t0 + k dt`. An output off the grid takes a side step, which is then
    forgotten: the motion does not depend on the outputs, and a symplectic method stays so."""

    dt: Scalar

    def start(self, method: Method, side: Side, y: State) -> tuple[Any, Any]:
        t0, times, dt = jax.lax.stop_gradient((side.t0, side.times, self.dt))
        count = jnp.minimum(side.direction * (times - t0) / dt, jnp.iinfo(jnp.int32).max // 2)
        slack = jnp.minimum(8 * jnp.finfo(dt.dtype).eps * (abs(t0) + abs(times)) / dt, 1e-2)
        before = jnp.ceil(count - slack).astype(jnp.int32) - 1
        following = jnp.where(side.direction > 0, jnp.roll(before, -1), jnp.roll(before, 1))
        lands = (count + slack >= before + 1) & (before >= 0) & (following != before)
        return (before, lands), jnp.int32(0)

    def plan(self, side: Side, table: Any, t: Scalar, slot: Array, pace: Any) -> Plan:
        output_time, (before, lands) = read_row((side.times, table), slot)
        outputs = pace >= before
        grid_time = side.t0 + (side.direction * (pace + 1)).astype(t.dtype) * self.dt
        return Plan(jnp.where(outputs, output_time, grid_time), outputs, ~outputs | lands)

    def judge(
        self, method: Method, t: Scalar, y: State, plan: Plan, step: Step, pace: Any, mode: Mode
    ) -> Verdict:
        result = RESULTS.where(jnp.isfinite(step.y).all(), RESULTS.successful, RESULTS.nonfinite)
        result = RESULTS.where(step.result == RESULTS.successful, result, step.result)
        return Verdict(result == RESULTS.successful, pace + plan.advances, result)

    def snap(self, t0: Scalar, times: Array) -> Array:
        return t0 + jnp.trunc((times - t0) / self.dt) * self.dt


class _Pace(NamedTuple):
    size: Scalar
    probe: State  # a unit displacement, turned by the linearised field towards its fastest mode
    growth: Scalar  # the factor by which the field last stretched it
    span: Scalar  # to the farthest output


class AdaptiveSteps(AbstractSchedule):
    """Keeps each step's estimated error under `atol + rtol |y|`, and its size under `largest`."""

    rtol: Scalar
    atol: Scalar
    largest: Scalar

    def start(self, method: Method, side: Side, y: State) -> tuple[Any, Any]:
        scale = self._scale(y, y)
        size, speed = _norm(y / scale), _norm(method.field(side.t0, y) / scale)
        first = jnp.where((size > 1e-5) & (speed > 1e-5), 0.01 * size / speed, 1e-6)
        first = jnp.minimum(jnp.maximum(first, 64 * _resolution(side.t0)), self.largest)
        span = jnp.max(abs(side.times - side.t0), where=jnp.isfinite(side.times), initial=0)
        return None, _Pace(first, _arbitrary(y), 0 * first, jnp.where(span > 0, span, jnp.inf))

    def plan(self, side: Side, table: Any, t: Scalar, slot: Array, pace: _Pace) -> Plan:
        output_time, sign = read_row(side.times, slot), side.direction.astype(t.dtype)
        end = t + sign * pace.size
        outputs = sign * (end - output_time) >= 0
        return Plan(jnp.where(outputs, output_time, end), outputs, True)

    def judge(
        self, method: Method, t: Scalar, y: State, plan: Plan, step: Step, pace: _Pace, mode: Mode
    ) -> Verdict:
        squared, factor = jnp.zeros_like(t), jnp.full_like(t, 3)
        if step.error is not None:  # else the solver has kept to the tolerance by itself
            squared = jnp.mean((step.error / self._scale(y, step.y)) ** 2)
            factor = jnp.clip(0.9 * jnp.exp(jnp.log(squared) * (-0.5 / method.error_order)), 0.2, 5)
        sound = (step.result == RESULTS.successful) & jnp.isfinite(squared + jnp.sum(step.y))
        accepted = sound & (squared <= 1)
        size = jnp.minimum(jnp.abs(plan.t - t), pace.size) * jnp.where(sound, factor, 0.2)
        size = jnp.where(accepted & plan.outputs, jnp.maximum(size, pace.size), size)
        pace = pace._replace(size=jnp.minimum(size, self.largest))
        if Mode.DIFFERENTIATED in mode and not isinstance(
            method.solver, diffrax.AbstractImplicitSolver
        ):
            pace = self._resolve_variations(method, t, y, step.y, pace)
        stalled = pace.size < _resolution(t)
        return Verdict(
            accepted, pace, RESULTS.where(stalled, RESULTS.dt_min_reached, RESULTS.successful)
        )

    def snap(self, t0: Scalar, times: Array) -> Array:
        return times

    def _scale(self, y0: State, y1: State) -> State:
        precision = jnp.finfo(y0.dtype)
        rtol = jnp.maximum(self.rtol, precision.eps / 4)  # asking for less only adds steps
        return self.atol + rtol * jnp.maximum(abs(y0), abs(y1)) + precision.tiny

    def _resolve_variations(
        self, method: Method, t: Scalar, y: State, y1: State, pace: _Pace
    ) -> _Pace:
        """Shorten the step to follow the fastest mode, even if the motion leaves it at rest.

        At an equilibrium the error is zero and the steps grow without bound, which is exact for
        the motion and ruinous for its derivatives. One power iteration a step finds the rate.
        It cannot see how fast explicit time acts, so such a system at rest takes short steps.
        """
        _, image = jax.jvp(lambda y: method.field(t, y), (y,), (pace.probe,))
        growth = _norm(image)
        usable = jnp.isfinite(growth) & (growth > 0)
        probe, growth = select(usable, (image / growth, growth), (_arbitrary(y), 0))
        order, tolerance = method.error_order, jnp.maximum(self.rtol, self.atol)
        phase = (300 * math.gamma(order + 1) * jnp.maximum(tolerance, 1e-16)) ** (1 / order)
        size = jnp.minimum(pace.size, phase / jnp.sqrt(growth * pace.growth))
        if method.field.uses[0]:
            at_rest = jnp.all(abs(y1 - y) <= self._scale(y, y1))
            size = jnp.where(at_rest, jnp.minimum(size, pace.span / _STEPS_AT_REST), size)
        return _Pace(size, probe, growth, pace.span)


def _norm(y: State) -> Scalar:
    return jnp.sqrt(jnp.mean(y**2))


def _resolution(t: Scalar) -> Scalar:
    precision = jnp.finfo(t.dtype)
    return 2 * precision.eps * jnp.abs(t) + precision.tiny / precision.eps


def _arbitrary(like: State) -> State:
    """A unit displacement with no symmetry."""
    values = np.random.default_rng(0).normal(size=like.shape)
    return jnp.asarray(values / np.sqrt(np.mean(values**2)), like.dtype)
