"""A graph of scalars with loops, branches, memory and vector lanes.

A node is computed as far outside the loops as its operands allow. One that has lanes makes every
node that uses it have them too, so the same source gives scalar code or vector code.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from .._scalars._graph import Graph
from .._scalars._node import BOOL, INDEX, Node, Operand
from ._expansions import EXPANSIONS

POINTER = np.dtype("V8")
_BYTE = np.dtype(np.int8)  # of a flag in memory


@dataclass(eq=False)
class Region:
    """The body of a loop or of a branch."""

    parent: "Region | None" = None
    repeats: bool = False
    condition: Node | None = None
    """Whether a branch is taken, or a loop goes on after a pass."""
    seldom: bool = False
    items: list["Node | Region"] = field(default_factory=list)
    carried: list[Node] = field(default_factory=list)
    """A loop's variables. Their operands are the first value and the next."""
    results: list[Node] = field(default_factory=list)
    """What is seen from outside. Their operands are the value inside, and that without a branch."""
    is_open: bool = True
    depth: int = 0
    homes: list["Region"] = field(default_factory=list)
    """Where a node made here is computed, for each depth that its innermost operand may have."""


class Code(Graph):
    def __init__(self) -> None:
        super().__init__()
        self.top = self._region = Region()
        self.top.homes = [self.top]
        self.effects: list[Node] = []
        self._ramps: dict[Node, tuple[Node, int]] = {}
        self._assumed: list[Node] = []

    def index(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else self.constant(value, INDEX)

    def argument(self, name: str) -> Node:
        """A pointer that the function is given, or that its first lines make."""
        return self._new("argument", (), POINTER, name)

    def apply(
        self, op: str, *operands: Operand, dtype: DTypeLike | None = None, detail: Hashable = None
    ) -> Node:
        if op == "select" and operands[0] in self._assumed:
            operands = (self.constant(True, BOOL), *operands[1:])
        if op in ("add", "mul") and self._ramps and (ramp := self._of_ramp(op, *operands)):
            return ramp
        return super().apply(op, *operands, dtype=dtype, detail=detail)

    # Lanes

    def ramp(self, first: Operand, width: int, stride: int = 1) -> Node:
        """The index `first + stride * lane`. Memory at a stride of one is read as one vector."""
        first = self.index(first)
        if width == 1:
            return first
        node = self._placed("ramp", (self.widened(first, width),), INDEX, (stride, width), width)
        self._ramps[node] = first, stride
        return node

    def widened(self, node: Node, width: int) -> Node:
        """The same value in every lane. A constant has whatever width is asked of it."""
        return node if node.value is not None else self.spread(node, width)

    def spread(self, node: Node, width: int) -> Node:
        """`widened`, even for a constant."""
        return (
            node
            if node.width >= width
            else self._placed("splat", (node,), node.dtype, width, width)
        )

    def any(self, mask: Node) -> Node:
        return mask if mask.width == 1 else self.apply("ne", self.bits(mask), 0)

    def bits(self, mask: Node) -> Node:
        """A number with one bit for each lane."""
        return self._placed("bits", (mask,), INDEX, None, 1)

    def across_lanes(self, op: str, node: Node) -> Node:
        while node.width > 1:
            node = self.apply(op, *self._halves(node))
        return node

    def each_lane(self, node: Node) -> list[Node]:
        if node.width == 1:
            return [node]
        return [lane for half in self._halves(node) for lane in self.each_lane(half)]

    def interleaved(self, a: Node, b: Node) -> list[Node]:
        """The lanes of both in turn, as two vectors."""
        return [self._placed("interleave", (a, b), a.dtype, i, a.width) for i in (0, 1)]

    def _halves(self, node: Node) -> list[Node]:
        return [self._placed("half", (node,), node.dtype, i, node.width // 2) for i in (0, 1)]

    # Memory

    def load(self, pointer: Node, index: Operand, dtype: np.dtype, fixed: bool) -> Node:
        """Unless the memory is `fixed`, it is read here and now."""
        if dtype == BOOL:
            return self.apply("ne", self.load(pointer, index, _BYTE, fixed), 0)
        address, shift, width = self._address(pointer, self.index(index), dtype)
        op = "load" if address.width == 1 else "gather"
        if fixed:
            return self._placed(op, (address,), dtype, (shift, width), width)
        return self._here(op, (address,), dtype, (shift, width), width)

    def store(self, pointer: Node, index: Operand, value: Node, mask: Node | None = None) -> None:
        value = value.astype(_BYTE) if value.dtype == BOOL else value
        address, shift, width = self._address(pointer, self.index(index), value.dtype)
        if address.width > 1:
            mask = self.widened(mask or self.constant(True, BOOL), width)
            op, args = "scatter", (address, self.widened(value, width), mask)
        else:
            if mask is not None and mask.value is not np.True_:
                old = self.load(pointer, index, value.dtype, False)
                value = super().apply("select", mask, value, old)  # whatever is being assumed
            op, args = "store", (address, self.widened(value, width))  # type: ignore[assignment]
        self.effects.append(self._here(op, args, value.dtype, (shift, width), width))

    def call(self, function: str, *args: Node, dtype: np.dtype) -> Node:
        """Of a function that has an effect."""
        self.effects.append(node := self._here("call", args, dtype, function, 1))
        return node

    # Control

    def when(
        self,
        condition: Node,
        compute: Callable[[], Sequence[Node]],
        otherwise: Sequence[Node] = (),
        seldom: bool = False,
    ) -> list[Node]:
        """`compute()` if `condition`, which has no lanes."""
        if condition.value is not None:
            return list(compute() if condition.value else otherwise)
        with self._inside(Region(condition=condition, seldom=seldom)) as region:
            pairs = list(zip(compute(), otherwise, strict=True))
            inner = [self.widened(a, b.width) for a, b in pairs]
        outer = [self.widened(b, a.width) for a, b in pairs]
        self._region.items.append(region)
        return [
            b if a is b else self._result(region, wide_a, wide_b)
            for (a, b), wide_a, wide_b in zip(pairs, inner, outer, strict=True)
        ]

    def loop(
        self,
        first: Sequence[Node],
        body: Callable[[list[Node]], tuple[Node, Sequence[Node]]],
        widths: Sequence[int] | None = None,
    ) -> list[Node]:
        """Runs `body` at least once. It gives whether to go on, and the variables' next values."""
        widths = widths or [x.width for x in first]
        first = [self.widened(x, width) for x, width in zip(first, widths, strict=True)]
        with self._inside(Region(repeats=True)) as region:
            for x, width in zip(first, widths, strict=True):
                region.carried.append(node := self._new("carried", (), x.dtype, None))
                node.region, node.width = region, width
            region.condition, following = body(list(region.carried))
            for node, x, then in zip(region.carried, first, following, strict=True):
                assert then.width <= node.width
                node.args = x, self.widened(then, node.width)
        self._region.items.append(region)
        return [self._result(region, node.args[1]) for node in region.carried]

    def count(
        self,
        stop: Operand,
        body: Callable[[int | Node, list[Node]], Sequence[Node]],
        first: Sequence[Node] = (),
        widths: Sequence[int] | None = None,
    ) -> list[Node]:
        """`body(i, variables)` for `i` from 0 to `stop`, which is positive."""
        if isinstance(stop, int) and stop == 1:
            return list(body(0, list(first)))

        def once(variables: list[Node]) -> tuple[Node, list[Node]]:
            i, *rest = variables
            rest = list(body(i, rest))
            return i + 1 < stop, [i + 1, *rest]

        return self.loop([self.index(0), *first], once, widths and [1, *widths])[1:]

    @contextlib.contextmanager
    def assuming(self, condition: Node) -> Iterator[None]:
        """Meanwhile a choice on `condition` is no choice, since only lanes that meet it matter."""
        self._assumed.append(condition)
        yield
        self._assumed.pop()

    @contextlib.contextmanager
    def _inside(self, region: Region) -> Iterator[Region]:
        outer = region.parent = self._region
        # Work leaves a branch only to leave a loop as well.
        nearest = outer if region.repeats else region
        region.homes = [nearest if home is outer else home for home in outer.homes] + [region]
        region.depth, self._region = outer.depth + 1, region
        yield region
        region.is_open, self._region = False, outer

    @property
    def region(self) -> Region:
        return self._region

    def _result(self, region: Region, *args: Node) -> Node:
        node = self._new("result", args, args[0].dtype, region)
        node.region, node.width = self._region, max(x.width for x in args)
        region.results.append(node)
        return node

    def _of_ramp(self, op: str, a: Operand, b: Operand) -> Node | None:
        ramp, other = (a, b) if a in self._ramps else (b, a)
        if not isinstance(ramp, Node) or ramp not in self._ramps:
            return None
        (first, stride), other = self._ramps[ramp], self.index(other)
        if op == "add" and other.width == 1:
            return self.ramp(first + other, ramp.width, stride)
        if op == "mul" and other.value is not None:
            stride *= int(other.value)
            return self.ramp(first * other, ramp.width, stride) if stride else other
        return None

    def _address(self, pointer: Node, index: Node, dtype: np.dtype) -> tuple[Node, int, int]:
        """A pointer or a vector of them, a further number of elements, and the width."""
        width, shift = index.width, 0
        if index in self._ramps and self._ramps[index][1] == 1:
            index = self._ramps[index][0]
        if index.value is not None:
            return pointer, int(index.value), width
        if index.op == "add" and index.width == 1 and index.args[1].value is not None:
            index, shift = index.args[0], int(index.args[1].value)
        return self._placed("address", (pointer, index), POINTER, dtype, index.width), shift, width

    def _shared(self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Hashable) -> Node:
        if (expand := EXPANSIONS.get(op)) and (node := expand(*args, dtype=dtype)):
            return node
        width = max([x.width for x in args])
        if width > 1:
            plain = op == "select"  # its condition may do without lanes
            args = args[:plain] + tuple([self.widened(x, width) for x in args[plain:]])
        return self._placed(op, args, dtype, detail, width)

    def _placed(
        self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Hashable, width: int
    ) -> Node:
        key = (op, args, dtype, detail)
        if (node := self._seen.get(key)) is None or not node.region.is_open:
            node = self._seen[key] = self._new(op, args, dtype, detail)
            node.region = self._region.homes[max([x.region.depth for x in args])]
            node.region.items.append(node)
            node.width = width
        return node

    def _here(
        self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Hashable, width: int
    ) -> Node:
        node = self._new(op, args, dtype, detail)
        node.region, node.width = self._region, width
        self._region.items.append(node)
        return node

    def _new(self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Hashable) -> Node:
        self._count += 1
        node = Node(self, self._count, op, args, dtype, detail)
        node.region = self.top
        return node
