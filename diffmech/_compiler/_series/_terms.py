"""A term of every series in a graph, from the terms before it (Jorba and Zou 2005)."""

import math
from collections.abc import Callable, Iterable, Sequence

from .._scalars._graph import ancestors
from .._scalars._node import Node

LINEAR = frozenset({"add", "sub", "neg", "select"})

SLOPES: dict[str, Callable[..., Node]] = {
    "sin": lambda y, x: x.apply("cos"),
    "cos": lambda y, x: -x.apply("sin"),
    "tan": lambda y, x: 1 + y * y,
    "sinh": lambda y, x: x.apply("cosh"),
    "cosh": lambda y, x: x.apply("sinh"),
    "tanh": lambda y, x: 1 - y * y,
    "exp": lambda y, x: y,
    "expm1": lambda y, x: y + 1,
    "logistic": lambda y, x: y - y * y,
    "erf": lambda y, x: (-(x * x)).apply("exp") * (2 / math.sqrt(math.pi)),
    "erfc": lambda y, x: (-(x * x)).apply("exp") * (-2 / math.sqrt(math.pi)),
    "log": lambda y, x: 1 / x,
    "log1p": lambda y, x: 1 / (x + 1),
    "atan": lambda y, x: 1 / (1 + x * x),
    "atanh": lambda y, x: 1 / (1 - x * x),
    "asin": lambda y, x: 1 / (1 - x * x).apply("sqrt"),
    "acos": lambda y, x: -1 / (1 - x * x).apply("sqrt"),
    "asinh": lambda y, x: 1 / (x * x + 1).apply("sqrt"),
    "acosh": lambda y, x: 1 / (x * x - 1).apply("sqrt"),
    "cbrt": lambda y, x: y / x / 3,
    "pow": lambda y, x, exponent: y / x * exponent,
}
"""The derivative of `y = f(x)`. It gives both the series of `y` and its tangent."""


def series_among(nodes: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """Those that depend on `sources`, other than through the first term alone."""
    found = set(sources)
    for node in nodes:
        if node.op != "frozen" and not found.isdisjoint(node.args):
            found.add(node)
    return found


class Terms:
    """Adds to a graph the nodes for term `k` of its series, for any `k` from one on.

    The graph's own nodes stand for the first terms. The new inputs are `k`, `1 / k`, the terms of
    the `sources`, and the `sums`, which need only the terms between the first and this one.
    """

    def __init__(self, sources: Sequence[Node], wanted: Sequence[Node], varying: set[Node]) -> None:
        graph, dtype = sources[0].graph, sources[0].dtype
        self.k, self.inverse = graph.input(dtype), graph.input(dtype)
        self.sums: dict[tuple[Node, Node], Node] = {}
        """For series `a` and `b`, the sum of `a[j] b[k - j]` over `0 < j < k`."""
        self._zero, self._varying = graph.constant(0, dtype), set(varying)
        self._known = {node: graph.input(dtype) for node in sources}
        # A rule may bring in another series, as the sine's does the cosine.
        while wanted := [x for x in wanted if x not in self._known and x in self._varying]:
            for node in ancestors(wanted, self._known):
                if node not in self._known and node in self._varying:
                    self._known[node] = self._rule(node, *node.args)
            wanted = [node for pair in self.sums for node in pair]

    def __getitem__(self, node: Node) -> Node:
        return self._known.get(node, self._zero)

    def factors(self, terms: Iterable[Node]) -> list[tuple[Node, Node]]:
        """The keys of the sums that `terms` need."""
        needed = set(ancestors(terms))
        return [pair for pair, node in self.sums.items() if node in needed]

    def _rule(self, y: Node, x: Node, *others: Node) -> Node:
        other = others[-1] if others else x
        if y.op == "select":
            return y.graph.select(x, *(self[case] for case in others))
        if y.op in LINEAR:
            return y.graph.apply(y.op, *(self[arg] for arg in y.args))
        if y.op == "stretched":  # t times the derivative
            return self.k * self[x]
        # The newest terms come last, so that the least work waits for them.
        if y.op == "mul" and x is other:
            return self._sum(x, x) + (x + x) * self[x]
        if y.op == "mul":
            return self._sum(x, other) + x * self[other] + self[x] * other
        if y.op == "div":
            return (self[x] - (self._sum(other, y) + self[other] * y)) * (1 / other)
        if y.op == "sqrt":
            return (self[x] - self._sum(y, y)) * (0.5 / y)
        slope, stretched = SLOPES[y.op](y, *y.args), x.apply("stretched")
        self._varying = series_among(ancestors([slope, stretched], self._known), self._varying)
        return self._sum(stretched, slope) * self.inverse + self[x] * slope

    def _sum(self, a: Node, b: Node) -> Node:
        if a not in self._varying or b not in self._varying:
            return self._zero
        for x, y in (a, b), (b, a):  # constants come out, so that fewer series need be kept
            if x.op == "neg":
                return -self._sum(x.args[0], y)
            for fixed, moving in (x.args, x.args[::-1]) if x.op in ("mul", "add") else ():
                if fixed not in self._varying:
                    return self._sum(moving, y) * (fixed if x.op == "mul" else 1)
        pair = (a, b) if a.number <= b.number else (b, a)
        if pair not in self.sums:
            self.sums[pair] = a.graph.input(a.dtype)
        return self.sums[pair]
