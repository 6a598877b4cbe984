"""Each operation that branches, written so that a `Latch` makes its choice."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs._program import Operation
from ._latch import Latch, Switch

Rule = Callable[..., Any]
"""Takes a latch and the operation's inputs."""

WHOLE = frozenset({"hypot", "remainder", "floor_divide"})
"""Functions whose own code branches more often than their values do."""

STEPWISE = frozenset({"sign", "floor", "ceil", "round", "floor_divide"})
"""Operations whose value, though a float, is constant in each cell."""

_LONGEST_SORT = 64  # every pair of elements is a switch


def name_of(operation: Operation) -> str:
    name = operation.primitive.name
    if name == "call_hi_primitive":  # newer JAX keeps some functions whole, as objects
        return type(operation.params["_prim"]).__name__
    return operation.params["name"] if name == "jit" else name


def switch_rule(operation: Operation, varying: Sequence[bool], types: Sequence[Any]) -> Rule | None:
    """The rule for an operation on real inputs of these `types`, if it branches."""
    name, params = name_of(operation), operation.params
    match name:
        case "lt" | "lt_to" | "le" | "le_to" | "gt" | "ge":
            return functools.partial(_compare, name[:2])
        case "abs":
            return lambda latch, x: jnp.where(latch.is_above(Switch.KINK, x, x >= 0), x, -x)
        case "sign":
            return lambda latch, x: latch.cell(Switch.SIGN, x, jnp.sign(x)).astype(x.dtype)
        case "max" | "min":
            return functools.partial(_extreme, name == "max", not varying[0])
        case "clamp":
            return lambda latch, low, x, high: _extreme(
                False, True, latch, high, _extreme(True, True, latch, low, x)
            )
        case "floor":
            return lambda latch, x: _floor(latch, x, jnp.floor(x))
        case "ceil":
            return lambda latch, x: -_floor(latch, -x, jnp.floor(-x))
        case "round":
            return lambda latch, x: _floor(latch, x + 0.5, operation.primitive.bind(x, **params))
        case "convert_element_type" if jnp.issubdtype(params["new_dtype"], jnp.integer):
            return lambda latch, x: _truncate(latch, x).astype(params["new_dtype"])
        case "rem":
            return lambda latch, a, b: a - _truncate(latch, a / b) * b
        case "floor_divide":
            return lambda latch, a, b: _floor(latch, a / b, a // b)
        case "remainder":
            return lambda latch, a, b: a - _floor(latch, a / b, a // b) * b
        case "atan2":
            return _angle
        case "reduce_max" | "reduce_min" if math.prod(types[0].shape):
            return lambda latch, x: _best(latch, x, params["axes"], "max" in name, Switch.KINK)[0]
        case "argmax" | "argmin":
            return lambda latch, x: _best(
                latch, x, params["axes"], "max" in name, Switch.ZERO_IS_ABOVE
            )[1].astype(params["index_dtype"])
        case "cummax" | "cummin":
            return functools.partial(_running, name == "cummax", params["axis"], params["reverse"])
        case "SearchSorted":
            search = params["_prim"]
            return functools.partial(_search, search.side, search.dimension, search.batch_dims)
        case "sort" if (
            params["num_keys"] == 1
            and varying[0]
            and types[0].shape[params["dimension"]] <= _LONGEST_SORT
        ):
            return functools.partial(_sort, params["dimension"])
    return None


def _compare(name: str, latch: Latch, a: Array, b: Array) -> Array:
    if name in ("lt", "le"):
        a, b = b, a
    if name in ("lt", "gt"):
        return latch.is_above(Switch.ZERO_IS_BELOW, a - b, a > b)
    return latch.is_above(Switch.ZERO_IS_ABOVE, a - b, a >= b)


def _extreme(greatest: bool, first_wins: bool, latch: Latch, a: Array, b: Array) -> Array:
    """A tie goes to the operand that is constant: `max(x, 0) ** 1.5` is smooth on that side."""
    lead = a - b if greatest else b - a
    free = (lead >= 0 if first_wins else lead > 0) | jnp.isnan(a)
    return jnp.where(latch.is_above(Switch.KINK, lead, free), a, b)


def _floor(latch: Latch, x: Array, free: Array) -> Array:
    return latch.cell(Switch.FLOOR, x, free).astype(x.dtype)


def _truncate(latch: Latch, x: Array) -> Array:
    below = _floor(latch, x, jnp.trunc(x) - (x < 0))
    return below + (below < 0)


def _angle(latch: Latch, y: Array, x: Array) -> Array:
    """`atan2`, carried on across its cut."""
    angle = jnp.arctan2(y, x)
    upper = latch.is_above(Switch.ZERO_IS_ABOVE, jnp.broadcast_to(y, angle.shape), angle >= 0)
    turns = jnp.where(upper, 1 * (angle < -np.pi / 2), -1 * (angle > np.pi / 2))
    return angle + 2 * np.pi * turns.astype(angle.dtype)


def _best(
    latch: Latch, x: Array, axes: Sequence[int], greatest: bool, kind: Switch
) -> tuple[Array, Array]:
    """The extreme and its index, by a knockout between neighbours in which the first wins a tie."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    x = x.reshape(-1, *x.shape[len(axes) :])
    index = jnp.indices(x.shape)[0]
    while (paired := len(x) // 2 * 2) > 0:
        first, second = slice(0, paired, 2), slice(1, paired, 2)
        lead = x[first] - x[second] if greatest else x[second] - x[first]
        wins = latch.is_above(kind, lead, ~(lead < 0))
        x, index = (
            jnp.concatenate([jnp.where(wins, z[first], z[second]), z[paired:]]) for z in (x, index)
        )
    return x[0], index[0]


def _running(greatest: bool, axis: int, reverse: bool, latch: Latch, x: Array) -> Array:
    """The extreme so far, in rounds that each look twice as far back."""
    order = slice(None, None, -1 if reverse else 1)
    x = jnp.moveaxis(x, axis, 0)[order]
    for shift in 2 ** np.arange((len(x) - 1).bit_length()):
        x = jnp.concatenate([x[:shift], _extreme(greatest, True, latch, x[:-shift], x[shift:])])
    return jnp.moveaxis(x[order], 0, axis)


def _search(side: str, axis: int, batch: int, latch: Latch, table: Array, x: Array) -> Array:
    """`searchsorted` by bisection. The axes are the `batch`, the table's others, and those of x."""
    table = jnp.moveaxis(table, axis, -1)
    size, own, queries = table.shape[-1], table.ndim - 1 - batch, x.ndim - batch
    table = table.reshape(*table.shape[:-1], *[1] * queries, size)
    x = x.reshape(*x.shape[:batch], *[1] * own, *x.shape[batch:], 1)
    low = jnp.zeros((*np.broadcast_shapes(table.shape[:-1], x.shape[:-1]), 1), jnp.int32)
    high = low + size
    for _ in range(size.bit_length()):
        middle = (low + high) // 2
        knot = jnp.take_along_axis(table, jnp.minimum(middle, size - 1), -1)
        beyond = _compare("ge" if side == "right" else "gt", latch, x, knot) & (low < high)
        low, high = jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)
    return low[..., 0]


def _sort(axis: int, latch: Latch, *operands: Array) -> list[Array]:
    keys = jnp.moveaxis(operands[0], axis, 0)
    first, second = np.triu_indices(len(keys), 1)
    kind = Switch.KINK if len(operands) == 1 else Switch.ZERO_IS_BELOW
    swapped = latch.is_above(kind, keys[first] - keys[second], keys[first] > keys[second])
    ranks = jnp.zeros(keys.shape, int).at[first].add(swapped).at[second].add(~swapped)
    order = jnp.moveaxis(jnp.argsort(ranks, 0), 0, axis)
    return [jnp.take_along_axis(x, order, axis) for x in operands]
