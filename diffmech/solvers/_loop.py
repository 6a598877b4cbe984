"""A loop of any length, in the form that makes it differentiable in both modes.

What flows from one pass to the next is split in two. The `state` is differentiated. The `control`
(step size, counters, flags) is not, and holds every discrete choice that a pass depends on, so a
pass that was kept once can be replayed exactly.

The loop is compiled once for its value and again for each derivative, and rounding can lead the
copies through different passes. So only results that do not depend on the passes taken, such as
the state at a given time, may be differentiated.
"""

import abc
import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._tracing import scalar_loop


class Mode(enum.IntFlag):
    PLAIN = 0
    DIFFERENTIATED = 1
    """Derivatives are being taken, and the control should keep them accurate too."""
    REPLAY = 3
    """Besides, this pass is known to have been kept. The control that it returns is not used."""
    LANES = 4
    """The loop is about to be batched: it is worth longer compiling to write it on scalars."""


class Pass(NamedTuple):
    """The outcome of one pass. `output` is stored in row `slot`, unless that is past the end."""

    state: PyTree[Array]
    output: PyTree[Array]
    control: PyTree[Array]
    kept: Bool[Array, ""] | bool
    slot: Int[Array, ""] | int


class AbstractLoop(eqx.Module):
    """A loop's body. Its array leaves are the loop's constants; it closes over no tracer."""

    @abc.abstractmethod
    def running(self, control: Any) -> Bool[Array, ""]:
        """Whether another pass is due."""

    @abc.abstractmethod
    def attempt(self, state: Any, control: Any, mode: Mode) -> Pass:
        """One pass. If it is not kept, it leaves the state as it was and stores nothing.

        When the loop is not `running` it changes nothing at all, as under `vmap` it is called
        until the whole batch has finished.
        """

    @abc.abstractmethod
    def blank(self, state: Any) -> PyTree[Array]:
        """Zeros for the outputs, a row for each slot. No slot is written twice."""

    @abc.abstractmethod
    def sensitive(self, state: Any, control: Any, d_loop: Any) -> Any:
        """The first `control`, made to keep one more order of derivative accurate.

        `d_loop` is shaped like the loop, with `None` for the constants that do not move.
        """

    def report(self, control: Any) -> Any:
        """What a caller needs of the last control. Its form does not depend on `sensitive`."""
        return None

    def completed(self, state: Any, outputs: PyTree[Array], report: Any) -> PyTree[Array]:
        """`outputs` with the unwritten rows filled in: affine in them and in the last `state`."""
        return outputs


def run_forwards(loop: AbstractLoop, state: Any, control: Any, mode: Mode) -> tuple[Any, Any, Any]:
    """The final state, the outputs and the report."""
    blank = loop.blank(state)
    rows = max(map(len, jax.tree.leaves(blank)), default=0)
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), blank), jnp.int32(rows)

    def attempt(mode: Mode, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        done = loop.attempt(carry[0], carry[1], mode)
        return done.state, done.control, done.output, jnp.int32(done.slot)

    def before_output(carry: tuple[Any, ...]) -> Bool[Array, ""]:
        return loop.running(carry[1]) & (carry[3] >= rows)

    # Writing is a scatter under `vmap`, so the loop of the lanes leaves it to an outer one.
    start = jax.tree.map(jnp.asarray, (state, control, *nothing))
    lanes = (
        Mode.LANES in mode and rows and scalar_loop(before_output, partial(attempt, mode), start)
    )
    advance = lanes or partial(attempt, mode & ~Mode.LANES)

    def one_pass(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        state, control, output, slot = advance((carry[0], carry[2], *nothing))
        return state, write_row(carry[1], slot, output), control

    state, outputs, control = jax.lax.while_loop(
        lambda carry: eqxi.unvmap_any(loop.running(carry[2])),
        one_pass,
        (state, with_spare_row(blank), control),
    )
    outputs, report = jax.tree.map(lambda rows: rows[:-1], outputs), loop.report(control)
    return state, loop.completed(state, outputs, report), report


def select(condition: Bool[Array, ""] | bool, if_true: PyTree, if_false: PyTree) -> PyTree:
    if condition is True:
        return if_true
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Bool[Array, ""], compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if `condition`. Under `vmap` it is skipped when no member needs it."""
    return jax.lax.cond(
        eqxi.unvmap_any(condition),
        lambda: select(condition, compute(), otherwise),
        lambda: otherwise,
    )


def constant(tree: PyTree) -> PyTree:
    """`tree`, with no derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def part(tree: PyTree, pattern: PyTree) -> PyTree:
    """`tree`, with `None` wherever `pattern` has it."""
    return jax.tree.map(
        lambda p, x: None if p is None else x, pattern, tree, is_leaf=lambda p: p is None
    )


def with_spare_row(table: PyTree[Array]) -> PyTree[Array]:
    """`table` with a last row of zeros, which stands for every slot past the end."""
    return jax.tree.map(
        lambda rows: jnp.concatenate([rows, jnp.zeros((1, *rows.shape[1:]), rows.dtype)]), table
    )


def read_row(table: PyTree[Array], slot: Any) -> PyTree[Array]:
    return jax.tree.map(
        lambda rows: jax.lax.dynamic_index_in_dim(
            rows, slot, keepdims=False, allow_negative_indices=False
        ),
        table,
    )


def write_row(table: PyTree[Array], slot: Any, row: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(
        lambda rows, new: jax.lax.dynamic_update_index_in_dim(
            rows, new, slot, 0, allow_negative_indices=False
        ),
        table,
        row,
    )
