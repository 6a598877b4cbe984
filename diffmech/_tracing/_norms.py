"""Norms in a traced program, and their passage through zero.

A vector meets zero only by moving along a line, and there its norm has a corner. On that line the
norm is written as the signed distance along it, which is smooth, times a side that is a switch.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._latch import Feature, Kinds, Latch, Switch
from ._origins import Origins

Components = Callable[[Mapping[int, Any]], Array]
"""From a program's values, the vectors whose squares make a sum. They lie along the last axis."""

# As powers of the rounding unit, and shares of the vector's length when its line was noted:
_LINE_WIDTH = 0.7  # how near to the line counts as on it; rounding stays well within this
_TIP_RADIUS = 0.45  # the curvature across the line is capped this near to zero


def components(origins: Origins, value: int) -> Components | None:
    """If `value` is a sum of squares and nothing else, what is squared."""
    operation = origins.makers.get(value)
    if operation is None:
        return None
    name, inputs, params = operation.primitive.name, operation.inputs, operation.params
    shape = origins.program.types[value].shape
    if origins.exponent(operation) == 2:
        return lambda values: jnp.asarray(values[inputs[0]])[..., None]
    if name == "dot_general" and inputs[0] == inputs[1]:
        (summed, other), (batch, other_batch) = params["dimension_numbers"]
        rank = origins.program.types[inputs[0]].ndim
        if (summed, batch) != (other, other_batch) or len(summed) + len(batch) != rank:
            return None
        return lambda values: jnp.transpose(values[inputs[0]], (*batch, *summed)).reshape(
            *shape, -1
        )
    if name == "mul":
        for factor, rest in (inputs, inputs[::-1]):
            weight, inner = origins.number(factor), components(origins, rest)
            if weight is not None and weight > 0 and inner is not None:
                return _scaled(inner, weight**0.5, shape)
    if name not in ("add", "reduce_sum", "convert_element_type", "reshape", "squeeze"):
        widens = name == "broadcast_in_dim" and np.prod(shape) == origins.size(inputs[0])
        if not widens:
            return None
    parts = [found for x in inputs if (found := components(origins, x))]
    if len(parts) < len(inputs):
        return None

    def gathered(values: Mapping[int, Any]) -> Array:
        found = [part(values) for part in parts]
        if name == "add":
            return jnp.concatenate([jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in found], -1)
        axes = params["axes"] if name == "reduce_sum" else ()
        moved = jnp.moveaxis(found[0], axes, range(-len(axes), 0))
        return moved.reshape(*shape, -1).astype(origins.program.types[value].dtype)

    return gathered


def _scaled(inner: Components, factor: float, shape: tuple[int, ...]) -> Components:
    return lambda values: jnp.broadcast_to(x := factor * inner(values), (*shape, x.shape[-1]))


def guarded_norm(latch: Latch, vectors: Array) -> Array:
    """The norm, with zero for its derivatives at zero: right for a drag `|v| v` from rest."""
    squared = jnp.sum(vectors**2, -1)
    latch.feature(Feature.BASE, squared)
    return _root(squared, squared == 0)


def latched_norm(latch: Latch, vectors: Array) -> Array:
    """`guarded_norm`, carried on with the other sign if the vector passes through zero."""
    shape, precision = vectors.shape[:-1], jnp.finfo(vectors.dtype)
    held = latch.next(Kinds((Switch.KINK,) * int(np.prod(shape)), bearings=vectors.size))
    side, bearing = jnp.ones(shape, vectors.dtype), jnp.zeros_like(vectors)
    if held.cells is not None and held.bearings is not None:
        side = held.cells.reshape(shape).astype(vectors.dtype)
        bearing = jax.lax.stop_gradient(held.bearings).reshape(vectors.shape).astype(vectors.dtype)
    length = jnp.sqrt(jnp.sum(bearing**2, -1))
    known = length > precision.tiny**0.125  # its powers in the derivatives stay in range
    length = jnp.where(known, length, 1)
    unit = bearing / length[..., None]

    along = jnp.sum(vectors * unit, -1)
    across = jnp.sum((vectors - along[..., None] * unit) ** 2, -1)
    on_line = known & (across < (precision.eps**_LINE_WIDTH * length) ** 2)
    tip = precision.eps**_TIP_RADIUS * length
    signed = along + across * along / (2 * (along**2 + tip**2))  # to second order in `across`
    signed += jnp.where(along == 0, side * tip * precision.eps, 0)  # so that x / |x| is finite
    squared = jnp.sum(vectors**2, -1)
    x = jnp.where(on_line, signed, side * _root(squared, on_line | (squared == 0)))

    above = latch.is_above(Switch.KINK, x, x >= 0)
    latch.bear(jnp.where(on_line[..., None], bearing, side[..., None] * vectors))
    latch.feature(Feature.SQUARED_NORM, jnp.where(on_line, -squared, squared))
    return jnp.where(above, x, -x)


def _root(squared: Array, unwanted: Array) -> Array:
    return jnp.where(unwanted, 0, jnp.sqrt(jnp.where(unwanted, 1, squared)))
