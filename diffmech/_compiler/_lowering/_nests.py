"""Loops over the elements of large arrays.

An array that is the same for all members has one of its axes run along the vector lanes. The last
vector overlaps the one before, so nothing is read or written beyond the array's end.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._llvm._code import Code
from .._scalars._node import Node
from ._tensors import Blank, Index, Place, Scalars, Stored, Tensor

_NARROWEST = 4  # lanes that are worth a vector
_GATHER = 12  # the cost of a scattered read, in operations
_SHORT_AXIS, _MOST_UNROLLED = 3, 300  # a vector's components are written out, and share their work


class Nest(NamedTuple):
    """How to go over a shape: which axis has the lanes, and which are written out."""

    shape: tuple[int, ...]
    across: int | None
    width: int
    unrolled: tuple[int, ...]

    @classmethod
    def over(cls, source: Tensor, widest: int, target: Stored | None = None) -> "Nest":
        """With lanes only if `widest` allows more than one."""
        shape, work = source.shape, source.cost + 1
        across, width, least = None, 1, float(work)
        for axis, length in enumerate(shape):
            lanes = min(widest, 1 << length.bit_length() - 1)
            scattered = source.gathers[axis] + (2 * target.gathers[axis] if target else 0)
            cost = (work + _GATHER * scattered) * -(-length // lanes) / length
            if lanes >= min(_NARROWEST, widest) > 1 and cost <= least:
                across, width, least = axis, lanes, cost
        unrolled = []
        for axis in reversed(range(len(shape))):
            if (
                axis != across
                and shape[axis] <= _SHORT_AXIS
                and work * shape[axis] <= _MOST_UNROLLED
            ):
                unrolled.append(axis)
                work *= shape[axis]
        return cls(shape, across, width, tuple(unrolled))

    def copies(self, axes: Sequence[int]) -> list[dict[int, Place]]:
        """The places along those of `axes` that are written out."""
        short = [axis for axis in axes if axis in self.unrolled]
        places = itertools.product(*(range(self.shape[axis]) for axis in short))
        return [dict(zip(short, x, strict=True)) for x in places]

    def loops(
        self,
        code: Code,
        axes: Sequence[int],
        body: Callable[[dict[int, Place], Node | None, list[Node]], list[Node]],
        totals: Sequence[Node] = (),
        width: int = 1,
    ) -> list[Node]:
        """Along the others. `body` gets the places, the lanes that are new, and the `totals`."""
        order = sorted(set(axes) - set(self.unrolled), key=lambda a: (a == self.across, a))

        def enter(places: dict[int, Place], new: Node | None, totals: list[Node]) -> list[Node]:
            if len(places) == len(order):
                return body(places, new, totals)
            axis = order[len(places)]
            length, lanes = self.shape[axis], self.width if axis == self.across else 1

            def once(i: Place, totals: list[Node]) -> list[Node]:
                if length % lanes == 0:
                    place = i if lanes == 1 else code.ramp(i * lanes, lanes)
                    return enter(places | {axis: place}, new, totals)
                place = code.ramp(code.apply("min", code.index(i * lanes), length - lanes), lanes)
                return enter(places | {axis: place}, place >= i * lanes, totals)

            return code.count(-(-length // lanes), once, totals, [width] * len(totals))

        return enter({}, None, list(totals))

    def joined(self, *parts: dict[int, Place]) -> Index:
        places = {axis: place for part in parts for axis, place in part.items()}
        return tuple(places[axis] for axis in sorted(places))

    def strides(self, axes: Sequence[int]) -> list[int]:
        """For an array with these axes, so that the lanes' one is contiguous."""
        order = sorted(axes, key=lambda a: (a == self.across, a))
        return [math.prod(self.shape[a] for a in order[order.index(x) + 1 :]) for x in axes]


def fill(code: Code, target: Stored, source: Tensor, widest: int, mask: Node | None = None) -> None:
    """Write `source`, which does not read it, into `target`."""
    if isinstance(source, Blank) or not source.size:
        return
    if isinstance(source, Scalars):
        for index in np.ndindex(*source.shape):
            target.put(index, source.at(index), mask)
        return
    nest, axes = Nest.over(source, widest, target), range(len(source.shape))

    def write(places: dict[int, Place], *_: object) -> list[Node]:
        indices = [nest.joined(places, copy) for copy in nest.copies(axes)]
        for index, value in [(index, source.at(index)) for index in indices]:
            target.put(index, value, mask)
        return []

    nest.loops(code, axes, write)


def reduce_into(
    code: Code, nest: Nest, target: Stored, source: Tensor, axes: Sequence[int], op: str, unit: Node
) -> None:
    """Combine the elements along `axes` by `op`, for which `unit` changes nothing."""
    kept = [axis for axis in range(len(source.shape)) if axis not in axes]
    copies, width = nest.copies(kept), max(nest.width, target.storage.lanes)

    def one_result(outer: dict[int, Place], *_: object) -> list[Node]:
        def add(inner: dict[int, Place], new: Node | None, totals: list[Node]) -> list[Node]:
            for i, part in itertools.product(range(len(copies)), nest.copies(axes)):
                term = source.at(nest.joined(outer, copies[i], inner, part))
                totals[i] = totals[i].apply(
                    op, term if new is None else code.select(new, term, unit)
                )
            return totals

        totals = nest.loops(code, axes, add, [unit] * len(copies), width)
        for copy, total in zip(copies, totals, strict=True):
            if nest.across in axes:  # a sum of equal lanes must count them all
                total = code.across_lanes(op, code.spread(total, nest.width))
            target.put(nest.joined(outer, copy), total)
        return []

    nest.loops(code, kept, one_result)
