"""The products that a graph forms twice, in other orders or with other constant factors.

Differentiation leaves many, and in a power series each one costs a convolution.
"""

import functools
from collections.abc import Container, Mapping, Sequence

import numpy as np

from ._graph import Graph, evaluate
from ._node import Node

_Monomial = tuple[int, ...]  # the numbers of its factors, in order
_Sum = dict[_Monomial, float]

_LONGEST = 12  # terms in a sum, beyond which it is kept as one value


def with_shared_products(
    graph: Graph, nodes: Sequence[Node], given: Mapping[Node, Node], varying: Container[Node]
) -> list[Node]:
    """`graph.copy`, up to rounding, with like terms collected.

    Factors that are not `varying` are taken out of the products of those that are.
    """
    algebra = _Algebra(graph, varying)
    atoms = {old: algebra.atom(new, old in varying) for old, new in given.items()}
    sums = evaluate(nodes, atoms, algebra.of)
    return [algebra.value(x, node.dtype) for x, node in zip(sums, nodes, strict=True)]


class _Algebra:
    def __init__(self, graph: Graph, varying: Container[Node]) -> None:
        self.graph, self.varying = graph, varying
        self.atoms: dict[int, Node] = {}
        self.constants: set[int] = set()
        self.factors: dict[_Monomial, tuple[_Monomial, _Monomial]] = {}

    def atom(self, node: Node, varies: bool) -> _Sum:
        if node.value is not None and node.dtype.kind == "f" and np.isfinite(node.value):
            return {(): float(node.value)} if node.value else {}
        self.atoms[node.number] = node
        if not varies:
            self.constants.add(node.number)
        return {(node.number,): 1.0}

    def of(self, node: Node, *sums: _Sum) -> _Sum:
        if node.value is not None:
            return self.atom(self.graph.constant(node.value, node.dtype), False)
        if node.dtype.kind == "f" and (found := self._polynomial(node, *sums)) is not None:
            return found
        args = [self.value(x, arg.dtype) for x, arg in zip(sums, node.args, strict=True)]
        return self.atom(self.graph.apply(node.op, *args, dtype=node.dtype), node in self.varying)

    def value(self, terms: _Sum, dtype: np.dtype) -> Node:
        """With one multiplication for all the terms that have the same varying factors."""
        groups: dict[_Monomial, list[Node]] = {}
        for monomial, size in sorted(terms.items()):
            fixed, moving = self._parts(monomial)
            factor = self._product(fixed, dtype)
            groups.setdefault(moving, []).append(factor if size == 1 else factor * size)
        parts = [self._product(m, dtype) * _total(x) if m else _total(x) for m, x in groups.items()]
        return _total(parts) if parts else self.graph.constant(0, dtype)

    def _polynomial(self, node: Node, a: _Sum, b: _Sum | None = None, *_: _Sum) -> _Sum | None:
        op = node.op
        if op == "neg":
            op, b = "mul", {(): -1.0}
        if b is None:
            return None
        if op in ("add", "sub") and len(a) + len(b) <= _LONGEST:
            sign = -1 if op == "sub" else 1
            return {m: c for m in a | b if (c := a.get(m, 0) + sign * b.get(m, 0))}
        if op == "div" and node.args[1] not in self.varying:
            op, b = "mul", self.atom(1 / self.value(b, node.dtype), False)
        if op != "mul":
            return None
        for x, y, factor in (a, b, node.args[0]), (b, a, node.args[-1]):
            if set(x) <= {()} or (factor not in self.varying and node.op == "mul"):
                m, c = self._one_term(x, node.dtype) if x else ((), 0.0)
                return {tuple(sorted(m + n)): c * d for n, d in y.items() if x}
        (m, c), (n, d) = (self._one_term(x, node.dtype) for x in (a, b))
        left, right = self._parts(m)[1], self._parts(n)[1]
        if left and right:
            self.factors.setdefault(tuple(sorted(left + right)), (left, right))
        return {tuple(sorted(m + n)): c * d}

    def _parts(self, monomial: _Monomial) -> tuple[_Monomial, _Monomial]:
        fixed = tuple(i for i in monomial if i in self.constants)
        return fixed, tuple(i for i in monomial if i not in self.constants)

    def _one_term(self, terms: _Sum, dtype: np.dtype) -> tuple[_Monomial, float]:
        first, size = min(terms.items())
        if len(terms) == 1:
            return first, size
        size = float(np.copysign(2.0 ** np.frexp(size)[1], size))  # which scales without rounding
        node = self.value({m: c / size for m, c in terms.items()}, dtype)
        ((monomial, one),) = self.atom(node, any(self._parts(m)[1] for m in terms)).items()
        return monomial, size * one

    def _product(self, monomial: _Monomial, dtype: np.dtype) -> Node:
        if len(monomial) < 2:
            return self.atoms[monomial[0]] if monomial else self.graph.constant(1, dtype)
        left, right = self.factors.get(monomial, (monomial[:-1], monomial[-1:]))
        return self._product(left, dtype) * self._product(right, dtype)


def _total(nodes: Sequence[Node]) -> Node:
    return functools.reduce(Node.__add__, nodes)
