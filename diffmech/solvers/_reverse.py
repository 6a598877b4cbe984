"""The reverse sweep through a loop of unknown length, in fixed memory.

A stack of checkpoints is spaced binomially (Griewank 1992, "Achieving logarithmic growth of
temporal and spatial complexity in reverse automatic differentiation"). The sweep is one flat loop
whose passes either advance or reverse, so every recomputation runs the same machine code and
repeats the same accept-or-reject decisions.

Below those checkpoints the stack may have room for every one of the first passes, which are then
never computed twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ._loop import AbstractLoop, Mode, Pass, part, read_row, select, when, with_spare_row, write_row

_STACK_BYTES = 2**25
_FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS = 32, 256
_DENSE_BYTES = 2**19  # thousands of a small system's steps, yet cleared in the time of a few dozen


class _State(NamedTuple):
    cursor: Any
    stack: Any
    d_state: Any
    d_loop: Any


class _Control(NamedTuple):
    """Positions count the inner loop's kept passes. Those from `end` on are already reversed."""

    cursor: Any
    stack: Any
    positions: Array
    height: Array
    position: Array
    mark: Array  # the next position to put on the stack
    end: Array
    end_is_known: Array  # until the inner loop has finished once, `end` is a guess
    resume: Array  # the cursor is stale: start from the top of the stack


class ReverseSweep(AbstractLoop):
    """Pulls cotangents of the results of `combine(moving, fixed)` back to its inputs."""

    moving: Any
    fixed: Any
    d_outputs: PyTree[Array]
    dense: int = eqx.field(static=True)
    """How many of the first passes have a checkpoint each."""
    run: Callable[..., Any] = eqx.field(static=True)
    """Runs a further loop inside a pass, so that it can be differentiated."""

    @classmethod
    def of(
        cls, loop: AbstractLoop, moving: Any, d_outputs: PyTree[Array], dense: int, run: Callable
    ) -> "ReverseSweep":
        """`moving` is shaped like `loop`, with `None` for the constants that need no gradient."""
        wanted = jax.tree.map(lambda x: x is not None, moving, is_leaf=lambda x: x is None)
        return cls(*eqx.partition(loop, wanted), with_spare_row(d_outputs), dense, run)

    def start(self, state: Any, control: Any, d_state: Any) -> tuple[_State, _Control]:
        fitting = _STACK_BYTES // _checkpoint_bytes(state, control)
        spaced = max(_FEWEST_CHECKPOINTS, min(_MOST_CHECKPOINTS, fitting))
        zero, no = jnp.int32(0), jnp.bool_(False)
        stacks = _stacked((state, control, zero), self.dense + spaced + 1)
        running = eqx.combine(self.moving, self.fixed).running(control)
        guess = jnp.where(running, self.dense + spaced**2 // 4, zero)
        return (
            _State(state, stacks[0], d_state, jax.tree.map(jnp.zeros_like, self.moving)),
            _Control(control, stacks[1], stacks[2], zero, zero, zero, guess, no, no),
        )

    def running(self, control: _Control) -> Bool[Array, ""]:
        return control.end > 0

    def blank(self, state: _State) -> None:
        return None

    def sensitive(self, state: _State, control: _Control, d_loop: Any) -> _Control:
        loop, d_inner = (
            eqx.combine(self.moving, self.fixed),
            eqx.combine(d_loop.moving, d_loop.fixed),
        )
        cursor = loop.sensitive(state.cursor, control.cursor, d_inner)
        return control._replace(cursor=cursor, stack=_stacked(cursor, len(control.positions)))

    def attempt(self, state: _State, control: _Control, mode: Mode) -> Pass:
        loop, c = eqx.combine(self.moving, self.fixed), control
        depth = len(c.positions) - 1
        top = read_row((state.stack, c.stack, c.positions), jnp.maximum(c.height - 1, 0))
        reversing = self.running(c) & c.end_is_known & (top[2] == c.end - 1)
        advancing = self.running(c) & ~reversing
        here = select(c.resume | reversing, top, (state.cursor, c.cursor, c.position))

        def next_mark(height: Array) -> Array:
            spaced = _next_mark(here[2], c.end, depth - height)
            return jnp.where(here[2] < self.dense, here[2] + 1, spaced)

        mark = jnp.where(c.resume, next_mark(c.height), c.mark)

        def advance() -> tuple[Any, Any, Array, Any]:
            done = loop.attempt(here[0], here[1], mode | Mode.DIFFERENTIATED)
            return done.state, done.control, jnp.asarray(done.kept), done.replay

        def reverse() -> tuple[Any, Any]:
            return self._pull_back(*top[:2], state.d_loop, state.d_state, reversing)

        idle = (*here[:2], jnp.bool_(False), here[1])
        cursor, cursor_control, kept, replay = when(advancing, advance, idle)
        d_loop, d_state = when(reversing, reverse, (state.d_loop, state.d_state))

        pushing = kept & (here[2] == mark)
        stacks = write_row(
            (state.stack, c.stack, c.positions),
            jnp.where(pushing, c.height, depth),
            (here[0], replay, here[2]),
        )
        height, position = c.height + pushing - reversing, here[2] + kept
        finished = advancing & ~loop.running(cursor_control)
        outgrown = advancing & ~finished & ~c.end_is_known & (position == c.end)
        end = jnp.where(finished, position, c.end - reversing)
        control = _Control(
            cursor=cursor_control,
            stack=stacks[1],
            positions=stacks[2],
            height=jnp.where(outgrown, self.dense + 1, height),
            position=position,
            mark=jnp.where(pushing, next_mark(height), mark),
            end=jnp.where(outgrown, jnp.minimum(end, 2**26 - 1) * 32, end),
            end_is_known=c.end_is_known | finished,
            resume=reversing | finished | outgrown,
        )
        state = _State(cursor, stacks[0], d_state, d_loop)
        return Pass(state, None, control, kept | reversing, 0, 0, c)

    def _pull_back(
        self, state: Any, control: Any, d_loop: Any, d_state: Any, wanted: Array
    ) -> tuple[Any, Any]:
        def replay(moving: Any, active: Any) -> tuple[Any, Any]:
            loop = eqx.combine(moving, self.fixed)
            done = loop.attempt(eqx.combine(active, state), control, Mode.REPLAY)
            return (part(done.state, d_state), done.output), (done.slot, done.rows)

        (_, output), transpose, (slot, count) = jax.vjp(
            replay, self.moving, part(state, d_state), has_aux=True
        )
        rows = _Rows(self.moving, self.fixed, self.d_outputs, output, slot, count * wanted)
        sums, first = (d_loop, jax.tree.map(jnp.zeros_like, output)), jnp.int32(0)
        if eqx.combine(self.moving, self.fixed).has_several_rows:
            d_loop, d_output = self.run(rows, sums, first)[0]
        else:
            d_loop, d_output = rows.attempt(sums, first, Mode.REPLAY).state
        more, d_state = transpose((d_state, d_output))
        return jax.tree.map(jnp.add, d_loop, more), d_state


class _Rows(AbstractLoop):
    """Adds up the cotangents of the loop and of a pass's `output`, over the rows that it gave."""

    moving: Any
    fixed: Any
    d_outputs: PyTree[Array]
    output: Any
    slot: Array
    count: Array

    def running(self, control: Array) -> Bool[Array, ""]:
        return control < self.count

    def blank(self, state: Any) -> None:
        return None

    def sensitive(self, state: Any, control: Array, d_loop: Any) -> Array:
        return control

    def attempt(self, state: Any, control: Array, mode: Mode) -> Pass:
        due, spare = (
            self.running(control),
            max(map(len, jax.tree.leaves(self.d_outputs)), default=0),
        )
        slot = jnp.where(due, self.slot + control, spare)

        def row(moving: Any, output: Any) -> PyTree[Array]:
            return eqx.combine(moving, self.fixed).row(output, slot)

        pulled = jax.vjp(row, self.moving, self.output)[1](read_row(self.d_outputs, slot))
        state = select(due, jax.tree.map(jnp.add, state, pulled), state)
        return Pass(state, None, control + due, due, 0, 0, control)


def dense_checkpoints(state: Any, control: Any) -> int:
    """For one motion. A batch has none, as each member would need its own."""
    return _DENSE_BYTES // _checkpoint_bytes(state, control)


def _checkpoint_bytes(state: Any, control: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((state, control)))


def _stacked(tree: PyTree[Array], rows: int) -> PyTree[Array]:
    """Room for so many copies. No row is used before it is written."""
    return jax.tree.map(lambda x: jax.lax.empty((rows, *x.shape), x.dtype), tree)


def _next_mark(position: Array, end: Array, free: Array) -> Array:
    """Where the checkpoint after `position` goes, with `free` places left on the stack."""
    distance = (end - 1 - position).astype(jnp.float32)
    room = jnp.maximum(free, 1).astype(jnp.float32)
    reach, repeats = jnp.float32(1), jnp.float32(1)
    for k in range(1, 9):  # with k repeats, `room` checkpoints cover C(room + k, k) passes
        reach = reach * (room + k) / k
        repeats = repeats + (reach <= distance)
    stride = jnp.ceil(distance * repeats / (room + repeats - 1)).astype(position.dtype)
    return jnp.where(free > 1, jnp.minimum(position + jnp.maximum(stride, 1), end - 1), end - 1)
