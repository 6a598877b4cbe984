"""Finding the moment within a step at which an event happens or a switch is reached."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._compiler import Hold, Modes, StagedTree, Switch, is_kind, stage_tree, walls
from ..._errors import InputError
from ...mechanics._pieces import Pieces, yielding
from ...mechanics._system import Scalar
from .._events import AbstractEvent
from .._methods._term import State, halves
from ._abstract import read_row
from ._crossings import first_root, may_hide_zeros, misfit
from ._stride import Motion, Reading, Stride

Signs = Float[Array, " watched"]
"""For each event's condition and then each switch: 1 for rising, -1 for falling, 0 for neither."""


class Sighting(NamedTuple):
    """What a step shows of the quantities that are watched."""

    crossed: Signs
    doubtful: Bool[Array, ""]
    """Whether a shorter step might show another crossing."""
    touching: Signs
    """The switches that the step starts within a hair of, and heads for."""


class Watch(eqx.Module):
    """All the events' conditions and then all the switches, as one vector of the flat state."""

    values: StagedTree  # of (t, y, modes)
    sight: StagedTree  # of (stride, modes, leaving), gives a `Sighting`
    jump: StagedTree | None  # of (t, y, modes, which, flow), gives the state after an event
    stops: tuple[bool, ...] = eqx.field(static=True)
    switches: tuple[Switch, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        events: Sequence[AbstractEvent],
        pieces: Pieces,
        like: Stride,
        modes: Modes | None,
        adaptive: bool,
    ) -> "Watch":
        t, y, switches = like.t0, like.y0, pieces.kinds.switches

        def conditions(t: Scalar, q: Array, v: Array) -> list[Array]:
            found = [jnp.asarray(x._conditions(pieces.whole, yielding(t, q), q, v)) for x in events]
            if any(value.dtype == bool for value in found):
                raise InputError(
                    "An event's condition must be a number that passes through zero, so that the "
                    "moment can be found. Write a - b in place of a < b."
                )
            return [value.astype(t.dtype).ravel() for value in found]

        def values(t: Scalar, q: Array, v: Array, modes: Modes | None) -> Array:
            switched = [pieces.read(t, q, v, Hold(*modes)).values] if modes else []
            return jnp.concatenate(conditions(t, q, v) + switched)

        sizes = [len(value) for value in jax.eval_shape(conditions, t, *halves(y))]
        firsts = np.cumsum([0, *sizes]).tolist()
        stops = [event._jump(pieces.whole) is None for event in events]
        directions = np.repeat([event._direction for event in events], sizes)

        def jumped(t: Scalar, y: State, modes: Modes | None, which: Array, flow: Scalar) -> State:
            (q, v), equations = halves(y), pieces.at(modes)
            jumps = [event._jump(equations) for event in events]
            branches = [
                lambda jump=jump, first=first: (
                    v if jump is None else jump(yielding(t, q), q, v, which - first, flow)
                )
                for jump, first in zip(jumps, firsts, strict=False)
            ]
            return jnp.append(q, jax.lax.switch(jnp.sum(which >= np.array(firsts[1:])), branches))

        def sight(stride: Stride, modes: Modes | None, leaving: Signs) -> Sighting:
            def watched(t: Scalar, q: Array, v: Array) -> Array:
                return values(t, q, v, modes)

            if not adaptive:
                ends = (
                    watched(stride.t0, *halves(stride.y0)),
                    watched(stride.t1, *halves(stride.y1)),
                )
                crossed = _event_crossings(*ends, leaving, directions, stride.t1 - stride.t0)
                return Sighting(crossed, jnp.bool_(False), jnp.zeros_like(crossed))
            motion = Motion(pieces.at(modes), stride)
            reading = motion.read(watched)
            seen, count, parts = (reading, misfit(motion, watched, reading)), firsts[-1], []
            if count:
                reading, stray = jax.tree.map(lambda x: x[:count], seen)
                parts.append(
                    _sight_events(reading, stray, leaving[:count], directions, motion.length)
                )
            if modes:
                reading, stray = jax.tree.map(lambda x: x[count:], seen)
                parts.append(_sight_switches(reading, stray, switches, modes.cells))
            return Sighting(
                jnp.concatenate([part.crossed for part in parts]),
                jnp.stack([part.doubtful for part in parts]).any(),
                jnp.concatenate([part.touching for part in parts]),
            )

        signs = jnp.zeros(firsts[-1] + len(switches), t.dtype)
        flow = jnp.ones((), y.dtype)
        return cls(
            stage_tree(lambda t, y, modes: values(t, *halves(y), modes), t, y, modes),
            stage_tree(sight, like, modes, signs),
            None if all(stops) else stage_tree(jumped, t, y, modes, jnp.int32(0), flow),
            tuple(np.repeat(stops, sizes).tolist()),
            switches,
        )

    @property
    def conditions(self) -> int:
        """How many of the quantities belong to events."""
        return len(self.stops)

    def stops_at(self, which: Int[Array, ""]) -> Bool[Array, ""]:
        return read_row(jnp.array(self.stops + (False,) * len(self.switches)), which)

    def locate(
        self,
        motion: Callable[[Scalar], State],
        t0: Scalar,
        t1: Scalar,
        modes: Modes | None,
        signs: Signs,
        leaving: Signs,
    ) -> tuple[Scalar, Int[Array, ""]]:
        """The first crossing in a step, and which quantity made it.

        The time has the derivatives that the implicit function theorem gives.
        """
        happened = jnp.any(signs != 0)  # false for a bystander under `vmap`
        blind = jnp.any((signs != 0) & (leaving != 0))
        levels = jnp.zeros_like(signs)
        if modes is not None:
            (low, high), headings = walls(self.switches, modes.cells), signs[self.conditions :]
            reached = jnp.where(headings > 0, high, jnp.where(headings < 0, low, 0))
            levels = jnp.append(levels[: self.conditions], reached)

        def past(t: Scalar) -> Array:
            beyond = signs * (self.values(t, motion(t), modes) - levels)
            return jnp.where(signs != 0, beyond, -jnp.inf)

        def residual(t: Scalar) -> Scalar:
            values = past(t)
            return jnp.where(happened, read_row(values, jnp.argmax(values)), t - t0)

        def divide(linear: Callable[[Scalar], Scalar], value: Scalar) -> Scalar:
            rate = linear(jnp.ones_like(value))  # zero for a start at rest on a switch
            return value * jnp.where(rate == 0, 0, 1 / jnp.where(rate == 0, 1, rate))

        t = jax.lax.custom_root(
            residual,
            jax.lax.stop_gradient(t0),
            lambda f, start: first_root(f, start, jax.lax.stop_gradient(t1), happened, blind),
            divide,
        )
        return t, jnp.argmax(past(t)).astype(jnp.int32)


def _event_crossings(
    start: Array, end: Array, leaving: Signs, directions: np.ndarray, length: Scalar
) -> Signs:
    """Just after a jump, rounding decides the sign of the condition that caused it, so the side
    for which it is `leaving` counts instead."""
    side = -jnp.where(leaving != 0, leaving, jnp.sign(start))
    crossed = jnp.where(leaving != 0, side * end > 0, side * end >= 0) & (length != 0)
    wanted = directions.astype(side.dtype) * side * jnp.sign(length) >= 0
    return jnp.where(crossed & wanted, side, 0)


def _sight_events(
    reading: Reading, stray: Array, leaving: Signs, directions: np.ndarray, length: Scalar
) -> Sighting:
    crossed = _event_crossings(reading.start, reading.end, leaving, directions, length)
    side = jnp.where(leaving != 0, leaving, jnp.sign(reading.start))
    # From a zero, which is no crossing, the step must end before the condition comes back.
    departure = jnp.sign(jnp.where(reading.start_slope != 0, reading.start_slope, reading.end))
    gap = _gap(reading, jnp.where(side != 0, side, departure), 0)
    returned = (side == 0) & (gap.end < -gap.noise)
    doubtful = jnp.any(may_hide_zeros(gap, stray) | returned)
    return Sighting(crossed, doubtful, jnp.zeros_like(crossed))


def _sight_switches(
    reading: Reading, stray: Array, kinds: Sequence[Switch], cells: Array
) -> Sighting:
    crossed = touching = jnp.zeros_like(cells)
    doubtful = jnp.bool_(False)
    outside = {  # the cells that leave out their own wall
        -1: is_kind(kinds, Switch.ZERO_IS_BELOW),
        1: is_kind(kinds, Switch.ZERO_IS_ABOVE, Switch.FLOOR),
    }
    for heading, wall in zip((-1, 1), walls(kinds, cells), strict=True):
        gap = _gap(reading, -heading, wall)
        # A landing can leave a switch a rounding error out of its cell, on its way back in.
        through = (gap.end < 0) & ~(gap.end >= gap.start)
        onto = outside[heading] & (gap.end == 0) & (gap.start > 0)
        near = (gap.start <= gap.noise) & (gap.start_slope < 0) & (gap.start < -gap.start_slope)
        crossed = jnp.where(through | onto, heading, crossed)
        touching = jnp.where(near, heading, touching)
        doubtful |= jnp.any(may_hide_zeros(gap, stray))
    return Sighting(crossed, doubtful, touching)


def _gap(reading: Reading, side: Array | int, level: Array | int) -> Reading:
    """The distance from `level`, counted positive on one `side`."""
    start, end, start_slope, end_slope, noise = reading
    return Reading(
        side * (start - level), side * (end - level), side * start_slope, side * end_slope, noise
    )
