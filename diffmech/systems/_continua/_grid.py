"""A regular grid, and a field's derivatives at the corners of its cells."""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import finite_arrays, require, shaped
from ..._errors import InputError

_HELD = ("fixed", "clamped")
_ENDS = (*_HELD, "free")


@final
class Grid(eqx.Module):
    """The line from 0 to `size`, or the rectangle if that is a pair, cut into equal `cells`."""

    size: Float[Array, " axes"]
    cells: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, size: Any, cells: int | tuple[int, ...]) -> None:
        self.size = jnp.atleast_1d(shaped("size", size, (), (1,), (2,)))
        require(self.size > 0, "The grid's size is not positive. Give a length above zero.")
        counts = np.atleast_1d(cells)
        if (
            counts.dtype.kind not in "iu"
            or counts.shape not in ((1,), self.size.shape)
            or counts.min() < 2
        ):
            raise InputError(f"cells is {cells!r}. Give a whole number from 2 up, or one per axis.")
        self.cells = tuple(np.broadcast_to(counts, self.size.shape).tolist())

    @property
    def nodes(self) -> Array:
        """The corners of the cells. In two dimensions a last axis holds `x` and `y`."""
        return self._mesh([np.arange(n + 1) for n in self.cells])

    @property
    def centres(self) -> Array:
        return self._mesh([np.arange(n) + 0.5 for n in self.cells])

    @property
    def _spacing(self) -> Array:
        return self.size / np.array(self.cells, self.size.dtype)

    def _mesh(self, places: list[np.ndarray]) -> Array:
        """Points, from their distances along each axis in cells."""
        axes = [h * x.astype(h.dtype) for h, x in zip(self._spacing, places, strict=True)]
        return axes[0] if len(axes) == 1 else jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)


class Axis(NamedTuple):
    """How one field lies along one axis. Its ends are as named, or both `periodic` or `cells`."""

    cells: int
    start: str
    end: str

    @classmethod
    def each(cls, grid: Grid, ends: Any) -> tuple["Axis", ...]:
        if not isinstance(grid, Grid):
            raise InputError(f"Expected a grid, but got {grid!r}. Make one with Grid(size, cells).")
        names = (ends,) * len(grid.cells) if isinstance(ends, str) else tuple(ends)
        pairs = [str(name).split("-") for name in names]
        known = all(
            p in (["periodic"], ["cells"]) or (len(p) < 3 and set(p) <= set(_ENDS)) for p in pairs
        )
        if not known or len(pairs) != len(grid.cells):
            raise InputError(
                f"The ends {ends!r} are not understood. Give 'fixed', 'clamped', 'free', two of "
                "those as in 'fixed-free', 'periodic' or 'cells'; or one of these for each axis."
            )
        return tuple(cls(n, p[0], p[-1]) for n, p in zip(grid.cells, pairs, strict=True))

    @property
    def places(self) -> np.ndarray:
        """Of all its values, in cells."""
        return np.arange(self.cells) + 0.5 if self.start == "cells" else np.arange(self.cells + 1)

    @property
    def moving(self) -> slice:
        """Those that are coordinates."""
        return slice(int(self.start in _HELD), -1 if self.end in (*_HELD, "periodic") else None)

    def complete(self, u: Array) -> Array:
        """Along the first axis: all the values, with zero for those that are held."""
        if self.start == "periodic":
            return jnp.concatenate([u, u[:1]])
        margins = int(self.start in _HELD), int(self.end in _HELD)
        return jnp.pad(u, [margins, *[(0, 0)] * (u.ndim - 1)])

    def at_corners(self, u: Array, order: int) -> Array:
        """Along the first axis: a difference at the start of each cell, and then at each end.

        At a free or fixed end the curvature is that of the next node, which is accurate enough for
        the action, and leaves the boundary conditions to follow from it.
        """
        if self.start == "cells":
            return jnp.concatenate([u, u]) * (order == 0)
        steps = u[1:] - u[:-1]
        if order == 1:
            return jnp.concatenate([steps, steps])
        if order == 2:
            inner = steps[1:] - steps[:-1]
            first = 2 * steps[:1] if self.start == "clamped" else inner[:1]
            last = -2 * steps[-1:] if self.end == "clamped" else inner[-1:]
            if self.start == "periodic":
                first = last = steps[:1] - steps[-1:]
            u = jnp.concatenate([first, inner, last])
        return jnp.concatenate([u[:-1], u[1:]])


def along_each(u: Array, operations: list[Any]) -> Array:
    """Apply to each axis in turn a function that acts along the first."""
    for operation in operations:
        u = operation(u).T
    return u


def derivative(grid: Grid, axes: tuple[Axis, ...], u: Array, *directions: int) -> Array:
    """A derivative of a completed field, at every corner of every cell."""
    operations = [lambda u, i=i: axes[i].at_corners(u, directions.count(i)) for i in range(u.ndim)]
    return along_each(u, operations).ravel() / math.prod(
        grid._spacing[i].astype(u.dtype) for i in directions
    )


def corners(grid: Grid) -> Array:
    """The places that `derivative` speaks of."""
    mesh = grid._mesh([np.append(np.arange(n), np.arange(n) + 1) for n in grid.cells])
    return mesh.reshape(-1, *mesh.shape[len(grid.cells) :])


def at_points(f: Any, points: Array, dimensions: int) -> Any:
    """A function of one point, at each of a mesh of them."""
    for _ in range(dimensions):
        f = jax.vmap(f)
    return f(points)


def profile(name: str, value: Any, grid: Grid) -> Array:
    """Values at the nodes, from one number, a function of `x`, or those values themselves."""
    shape = tuple(n + 1 for n in grid.cells)
    if callable(value):
        value = at_points(value, grid.nodes, len(shape))
    return jnp.broadcast_to(shaped(name, finite_arrays(**{name: value})[0], (), shape), shape)


def at_node(values: Array, grid: Grid, x: Array) -> Array:
    """The entry of a `profile` for the node at `x`."""
    index = jnp.round(jax.lax.stop_gradient(x / grid._spacing)).astype(jnp.int32)
    return values[tuple(index)].astype(x.dtype)
