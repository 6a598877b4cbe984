"""Stopping the motion where a condition changes sign."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._errors import InputError
from .._tracing import Staged, stage
from ..mechanics._equations import Equations, Scalar
from ..mechanics._lagrangian import StateFunction
from ._loop import select
from ._method import State, halves


class Event(eqx.Module):
    """Stops the motion when `condition(t, q, v, args)` passes through zero.

    The condition is a number, or a vector of which the first entry to cross counts. With
    `direction` 1 it must be rising with time, with -1 falling, and with 0 either. A zero at the
    very start is not a crossing.
    """

    condition: StateFunction
    direction: int = eqx.field(default=0, static=True)

    def __check_init__(self) -> None:
        if not callable(self.condition) or self.direction not in (-1, 0, 1):
            raise InputError(
                "An event needs a function condition(t, q, v, args), and a direction of "
                "1 (rising), -1 (falling) or 0 (either)."
            )


class Watch(eqx.Module):
    """An `Event` on the flat state."""

    conditions: Staged
    direction: int = eqx.field(static=True)

    @classmethod
    def of(cls, event: Event, equations: Equations, t: Scalar, y: State) -> "Watch":
        def conditions(t: Scalar, y: State) -> Array:
            value = jnp.asarray(equations.call(event.condition, t, *halves(y)))
            if value.dtype == bool:
                raise InputError(
                    "An event's condition must be a number that passes through zero, so that the "
                    "moment can be found. Write a - b in place of a < b."
                )
            return value.astype(y.dtype).ravel()

        return cls(stage(conditions, t, y), event.direction)

    def crossings(self, t0: Scalar, y0: State, t1: Scalar, y1: State) -> Float[Array, " m"]:
        """For each condition, its sign after the step if it crossed during it, and otherwise 0."""
        side = -jnp.sign(self.conditions(t0, y0))
        crossed = side * self.conditions(t1, y1) >= 0
        if self.direction:
            crossed &= side * jnp.sign(t1 - t0) == self.direction
        return jnp.where(crossed, side, 0)

    def locate(
        self, motion: Callable[[Scalar], State], t0: Scalar, t1: Scalar, crossings: Array
    ) -> tuple[Scalar, Int[Array, ""]]:
        """The first crossing in a step, and which condition made it.

        The time has the derivatives that the implicit function theorem gives.
        """
        happened = jnp.any(crossings != 0)  # false for a bystander under `vmap`

        def past(t: Scalar) -> Array:
            return jnp.where(crossings != 0, crossings * self.conditions(t, motion(t)), -jnp.inf)

        def residual(t: Scalar) -> Scalar:
            values = past(t)
            return jnp.where(happened, values[jnp.argmax(values)], t - t0)

        t = jax.lax.custom_root(
            residual,
            jax.lax.stop_gradient(t0),
            lambda f, start: _first_root(f, start, jax.lax.stop_gradient(t1), happened),
            lambda linear, value: value / linear(jnp.ones_like(value)),
        )
        return t, jnp.argmax(past(t))


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    at_low: Scalar
    at_high: Scalar
    rose: Array  # whether `high` moved last
    tries: Array


def _first_root(f: Callable, low: Scalar, high: Scalar, needed: Bool[Array, ""]) -> Scalar:
    """The end with `f >= 0` of a bracket closed to rounding error, by the Illinois method."""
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
    start = _Bracket(low, high, values[0], values[1], jnp.bool_(True), jnp.int32(0))
    return jnp.where(needed, jax.lax.while_loop(is_open, narrow, start).high, low)
