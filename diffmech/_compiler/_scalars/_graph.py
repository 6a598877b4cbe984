"""A graph of scalar operations that shares repeated work and simplifies itself as it is built."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._folding import simplified
from ._node import BOOL, COMMUTATIVE, COMPARISONS, Node, Operand

Result = TypeVar("Result")
Nodes = NDArray[Any]


class Graph:
    """Makes nodes. Their operations are named as in `jax.lax`, and mean what they mean there."""

    def __init__(self) -> None:
        self.drops_zeros = False
        """Whether `0 * x` is zero even if `x` is infinite or NaN.

        In equations of motion the zeros come from differentiating along one coordinate at a time,
        and mean that there is no such term.
        """
        self._count = 0
        self._seen: dict[Hashable, Node] = {}

    def input(self, dtype: DTypeLike) -> Node:
        return self._new("input", (), np.dtype(dtype), None)

    def inputs(self, shape: Sequence[int], dtype: DTypeLike) -> Nodes:
        return as_nodes([self.input(dtype) for _ in np.ndindex(*shape)], shape)

    def constant(self, value: Any, dtype: DTypeLike) -> Node:
        kind = np.dtype(dtype)
        number = kind.type(value)
        key = (kind, number.tobytes())  # which tells the two zeros apart, and finds a NaN
        if (node := self._seen.get(key)) is None:
            node = self._seen[key] = self._new("constant", (), kind, None)
            node.value = number
        return node

    def apply(
        self, op: str, *operands: Operand, dtype: DTypeLike | None = None, detail: Hashable = None
    ) -> Node:
        """Plain numbers take the type of the last operand that is a node, and so does the result
        unless it is a comparison or has a `dtype`."""
        like = BOOL
        for x in operands:
            if type(x) is Node:
                like = x.dtype
        args = tuple([x if type(x) is Node else self.constant(x, like) for x in operands])
        kind = np.dtype(dtype) if dtype is not None else BOOL if op in COMPARISONS else like
        if op in COMMUTATIVE:  # in one order, with a constant last
            a, b = args
            if b.value is None and (a.value is not None or a.number > b.number):
                args = b, a
        return simplified(self, op, args, kind) or self._shared(op, args, kind, detail)

    def select(self, condition: Node, if_true: Operand, if_false: Operand) -> Node:
        return self.apply("select", condition, if_true, if_false)

    def copy(self, nodes: Sequence[Node], given: Mapping[Node, Node]) -> list[Node]:
        """Another graph's `nodes` in this one, where those in `given` have other values."""

        def again(node: Node, *args: Node) -> Node:
            if node.value is not None:
                return self.constant(node.value, node.dtype)
            return self.apply(node.op, *args, dtype=node.dtype, detail=node.detail)

        return evaluate(nodes, given, again)

    def _shared(self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Hashable) -> Node:
        key = (op, args, dtype, detail)
        if (node := self._seen.get(key)) is None:
            node = self._seen[key] = self._new(op, args, dtype, detail)
        return node

    def _new(self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Hashable) -> Node:
        self._count += 1
        return Node(self, self._count, op, args, dtype, detail)


def as_nodes(nodes: Iterable[Node], shape: Sequence[int] = (-1,)) -> Nodes:
    return np.fromiter(nodes, object).reshape(shape)


def ancestors(nodes: Iterable[Node], leaves: Mapping[Node, Any] | None = None) -> list[Node]:
    """`nodes` and all that they are made from, each after its operands; not beyond `leaves`."""
    found, waiting = set(), list(nodes)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            if leaves is None or node not in leaves:
                waiting.extend(node.args)
    return sorted(found, key=lambda node: node.number)


def evaluate(
    nodes: Sequence[Node], given: Mapping[Node, Result], rule: Callable[..., Result]
) -> list[Result]:
    """The values of `nodes`, where `rule(node, *values of its operands)` gives each."""
    values = dict(given)
    for node in ancestors(nodes, given):
        if node not in values:
            values[node] = rule(node, *[values[x] for x in node.args])
    return [values[node] for node in nodes]
