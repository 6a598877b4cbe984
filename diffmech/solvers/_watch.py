"""Finding the moment of an event within a step, and the state with which the motion goes on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import InputError
from .._tracing import Staged, stage
from ..mechanics._system import AbstractEquations, Scalar
from ._events import AbstractEvent
from ._loop import read_row, select
from ._term import State, halves

Signs = Float[Array, " conditions"]


class Watch(eqx.Module):
    """All the events' conditions as one vector, on the flat state."""

    conditions: Staged
    jump: Staged | None
    directions: tuple[int, ...] = eqx.field(static=True)
    stops: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, events: Sequence[AbstractEvent], equations: AbstractEquations, t: Scalar, y: State
    ) -> "Watch":
        def each(t: Scalar, y: State) -> list[Array]:
            values = [jnp.asarray(x._conditions(equations, t, *halves(y))) for x in events]
            if any(value.dtype == bool for value in values):
                raise InputError(
                    "An event's condition must be a number that passes through zero, so that the "
                    "moment can be found. Write a - b in place of a < b."
                )
            return [value.astype(y.dtype).ravel() for value in values]

        sizes = [len(value) for value in jax.eval_shape(each, t, y)]
        jumps = [event._jump(equations) for event in events]

        def jumped(t: Scalar, y: State, which: Array, flow: Scalar) -> State:
            (q, v), ends = halves(y), np.cumsum(sizes)
            branches = [
                lambda jump=jump, first=first: (
                    v if jump is None else jump(t, q, v, which - first, flow)
                )
                for jump, first in zip(jumps, (ends - sizes).tolist(), strict=True)
            ]
            return jnp.append(q, jax.lax.switch(jnp.sum(which >= ends), branches))

        return cls(
            stage(lambda t, y: jnp.concatenate(each(t, y)), t, y),
            stage(jumped, t, y, jnp.int32(0), t) if any(jumps) else None,
            tuple(np.repeat([event._direction for event in events], sizes).tolist()),
            tuple(np.repeat([jump is None for jump in jumps], sizes).tolist()),
        )

    def stops_at(self, which: Int[Array, ""]) -> Bool[Array, ""]:
        return read_row(jnp.array(self.stops), which)

    def crossings(self, t0: Scalar, y0: State, t1: Scalar, y1: State, leaving: Signs) -> Signs:
        """For each condition, its sign after the step if it crossed during it, and otherwise 0.

        Just after a jump, rounding decides the sign of the condition that caused it, so the side
        for which it is `leaving` counts instead.
        """
        side = -jnp.where(leaving != 0, leaving, jnp.sign(self.conditions(t0, y0)))
        after = side * self.conditions(t1, y1)
        crossed = jnp.where(leaving != 0, after > 0, after >= 0) & (t1 != t0)
        wanted = jnp.array(self.directions, y0.dtype)
        return jnp.where(crossed & (wanted * side * jnp.sign(t1 - t0) >= 0), side, 0)

    def locate(
        self,
        motion: Callable[[Scalar], State],
        t0: Scalar,
        t1: Scalar,
        signs: Signs,
        leaving: Signs,
    ) -> tuple[Scalar, Int[Array, ""]]:
        """The first crossing in a step, and which condition made it.

        The time has the derivatives that the implicit function theorem gives.
        """
        happened = jnp.any(signs != 0)  # false for a bystander under `vmap`
        blind = jnp.any((signs != 0) & (leaving != 0))

        def past(t: Scalar) -> Array:
            return jnp.where(signs != 0, signs * self.conditions(t, motion(t)), -jnp.inf)

        def residual(t: Scalar) -> Scalar:
            values = past(t)
            return jnp.where(happened, read_row(values, jnp.argmax(values)), t - t0)

        t = jax.lax.custom_root(
            residual,
            jax.lax.stop_gradient(t0),
            lambda f, start: _first_root(f, start, jax.lax.stop_gradient(t1), happened, blind),
            lambda linear, value: value / linear(jnp.ones_like(value)),
        )
        return t, jnp.argmax(past(t)).astype(jnp.int32)


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    at_low: Scalar
    at_high: Scalar
    rose: Array  # whether `high` moved last
    tries: Array


def _first_root(f: Callable, low: Scalar, high: Scalar, needed: Array, blind: Array) -> Scalar:
    """The end with `f >= 0` of a bracket closed to rounding error, by the Illinois method.

    If `blind`, `low` is a root too and is not wanted: bisect until the bracket has left it.
    """
    width = jnp.finfo(low.dtype).eps * jnp.maximum(abs(low), abs(high))

    def is_open(b: _Bracket) -> Array:
        return needed & (abs(b.high - b.low) > 2 * width) & (b.at_high != 0) & (b.tries < 256)

    def narrow(b: _Bracket) -> Any:
        margin = width / abs(b.high - b.low)
        fraction = jnp.clip(b.at_low / (b.at_low - b.at_high), margin, 1 - margin)
        trusted = jnp.isfinite(fraction) & (b.tries % 4 != 3)  # bisect too, to bound the count
        t = b.low + jnp.where(trusted, fraction, 0.5) * (b.high - b.low)
        value = f(t)
        rose = value >= 0
        stale = jnp.where(rose == b.rose, 0.5, 1).astype(t.dtype)
        ends = select(
            rose, (b.low, t, stale * b.at_low, value), (t, b.high, value, stale * b.at_high)
        )
        return _Bracket(*(*ends, rose, b.tries + 1))

    values = jax.lax.map(f, jnp.stack([low, high]))
    start = _Bracket(
        low, high, jnp.where(blind, jnp.nan, values[0]), values[1], jnp.bool_(True), jnp.int32(0)
    )
    return jnp.where(needed, jax.lax.while_loop(is_open, narrow, start).high, low)
