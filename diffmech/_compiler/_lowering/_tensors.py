"""The three forms that an array takes while code is made for it.

A small one is `Scalars`, which stay in registers and whose zeros drop out. A large one is `Stored`
in memory, or is a `Formula` for its elements, which joins the loop of whatever uses it.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._scalars._graph import Nodes, as_nodes
from .._scalars._node import Node
from ._storage import Storage

Place = int | Node
Index = tuple[Place, ...]


def plain(place: Place) -> Place:
    """A Python integer, if it is known."""
    if not isinstance(place, Node):
        return int(place)
    return place if place.value is None else int(place.value)


class Tensor(abc.ABC):
    shape: tuple[int, ...]
    dtype: np.dtype
    cost = 0
    """The operations for one element."""
    storages: tuple[Storage, ...] = ()
    gathers: tuple[int, ...]
    """For each axis, how many reads would be scattered if lanes ran along it."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abc.abstractmethod
    def at(self, index: Index) -> Node: ...

    def nodes(self) -> Nodes:
        return as_nodes([self.at(index) for index in np.ndindex(*self.shape)], self.shape)

    def mapped(
        self,
        shape: Sequence[int],
        sources: Sequence[int | None],
        starts: Sequence[Place] | None = None,
        steps: Sequence[int] | None = None,
    ) -> "Tensor":
        """A view whose axis `a` runs along this one's axis `sources[a]`, if along any.

        Each of this one's axes is read from its entry in `starts`, at its entry in `steps`.
        """
        firsts, strides = starts or [0] * len(self.shape), steps or [1] * len(self.shape)

        def at(index: Index) -> Node:
            inner = list(firsts)
            for place, source in zip(index, sources, strict=True):
                if source is not None:
                    inner[source] = inner[source] + place * strides[source]
            return self.at(tuple(inner))

        gathers = [
            0 if a is None else self.gathers[a] + (strides[a] != 1) * len(self.storages)
            for a in sources
        ]
        return Formula(shape, self.dtype, at, [self], gathers, 0)


class Scalars(Tensor):
    def __init__(self, nodes: Nodes, dtype: np.dtype) -> None:
        self._nodes, self.shape, self.dtype = nodes, nodes.shape, dtype
        self.gathers = (0,) * nodes.ndim

    def nodes(self) -> Nodes:
        return self._nodes

    def at(self, index: Index) -> Node:
        """A place that is not known takes a choice among all that it could be."""
        index = tuple(map(plain, index))
        for axis, place in enumerate(index):
            if isinstance(place, Node):
                each = [
                    self.at((*index[:axis], i, *index[axis + 1 :])) for i in range(self.shape[axis])
                ]
                return functools.reduce(
                    lambda found, i: place.graph.select(place.apply("eq", i), each[i], found),
                    range(1, len(each)),
                    each[0],
                )
        found: Node = self._nodes.item(*index)  # type: ignore[arg-type]
        return found


class Stored(Tensor):
    cost = 1

    def __init__(
        self,
        storage: Storage,
        shape: Sequence[int],
        strides: Sequence[int] | None = None,
        offset: Place = 0,
    ) -> None:
        self.storage, self.shape, self.dtype = storage, tuple(map(int, shape)), storage.dtype
        self.strides = tuple(row_major(shape) if strides is None else strides)
        self.offset, self.storages = plain(offset), (storage,)
        self.gathers = tuple(int(stride not in (0, 1)) for stride in self.strides)

    @property
    def is_row_major(self) -> bool:
        steps = zip(self.shape, self.strides, row_major(self.shape), strict=True)
        return all(length == 1 or stride == usual for length, stride, usual in steps)

    @property
    def is_whole(self) -> bool:
        """Whether it is all of its storage, with each element once."""
        distinct = all(s > 0 or n == 1 for n, s in zip(self.shape, self.strides, strict=True))
        return distinct and self.size == self.storage.size and isinstance(self.offset, int)

    def at(self, index: Index) -> Node:
        return self.storage.load(self._place(index))

    def put(self, index: Index, value: Node, mask: Node | None = None) -> None:
        self.storage.store(self._place(index), value, mask)

    def mapped(
        self,
        shape: Sequence[int],
        sources: Sequence[int | None],
        starts: Sequence[Place] | None = None,
        steps: Sequence[int] | None = None,
    ) -> "Stored":
        strides = [
            0 if a is None else self.strides[a] * (steps[a] if steps else 1) for a in sources
        ]
        return Stored(
            self.storage, shape, strides, self._place(tuple(starts)) if starts else self.offset
        )

    def _place(self, index: Index) -> Place:
        known, total = 0, self.offset
        for place, stride in zip(index, self.strides, strict=True):
            if isinstance(place, Node):
                total = total + place * stride
            else:
                known += place * stride
        return plain(total + known)


class Formula(Tensor):
    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        at: Callable[[Index], Node],
        sources: Sequence[Tensor] = (),
        gathers: Sequence[int] | None = None,
        cost: int = 1,
    ) -> None:
        """Unless `gathers` are given, it reads its `sources` at the index that it is asked for."""
        self.shape, self.dtype, self._at = tuple(map(int, shape)), dtype, at
        self.cost = cost + sum(x.cost for x in sources)
        self.storages = tuple({s: None for x in sources for s in x.storages})
        if gathers is None:
            gathers = [sum(x.gathers[a] for x in sources) for a in range(len(shape))]
        self.gathers = tuple(gathers)

    def at(self, index: Index) -> Node:
        return self._at(index)


class Blank(Formula):
    """An array whose elements do not matter, so that it need not be written anywhere."""


def filled(shape: Sequence[int], node: Node, kind: Any = Formula) -> Tensor:
    found: Tensor = kind(shape, node.dtype, lambda _: node, cost=0)
    return found


def row_major(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
