"""The derivative of a recurrence, and the transpose of a linear one."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

from .._scalars._graph import Graph, Nodes, ancestors, as_nodes
from .._scalars._node import Node
from ._recurrence import Recurrence, flat
from ._terms import LINEAR, SLOPES, series_among


def linearised(recurrence: Recurrence, moving: Sequence[bool]) -> tuple[Recurrence, Recurrence]:
    """The same with one more table, of *factors*; and the recurrence of its tangents.

    `moving` tells which of the constants and series have tangents. The operands of the second are
    the first state's tangent; the constants and their tangents; the factors and the series'
    tangents.
    """
    primal = _copy(recurrence, recurrence.inputs)
    graph, split = primal.state[0].graph, len(primal.constants)
    own = [primal.state, *itertools.compress(primal.inputs[1:], moving)]
    d_state, *d_others = d_own = [graph.inputs(x.shape, primal.state[0].dtype) for x in own]
    tangents = dict(zip(flat(own), flat(d_own), strict=True))
    zero = graph.constant(0, primal.state[0].dtype)
    for node in primal.nodes:
        if node.dtype.kind == "f" and node.op != "frozen" and any(x in tangents for x in node.args):
            tangents[node] = _tangent(node, *(tangents.get(x, zero) for x in node.args))

    def of(arrays: Sequence[Nodes]) -> tuple[Nodes, ...]:
        return tuple(as_nodes([tangents.get(x, zero) for x in y.flat], y.shape) for y in arrays)

    (rates,), tables, lasts = of([primal.rates]), of(primal.tables), of(primal.lasts)
    nodes = ancestors(flat([rates, *tables, *lasts]))
    linear = series_among(nodes, flat(d_own))
    known = series_among(nodes, flat([primal.state, *primal.series])) - linear
    used = ancestors(flat([rates, *tables, *lasts]), dict.fromkeys(known))
    factors = as_nodes([x for x in used if x in known])
    count = sum(moving[:split])
    constants, series = (*primal.constants, *d_others[:count]), (factors, *d_others[count:])
    tangent = Recurrence(primal.weights, d_state, rates, constants, series, tables, lasts)
    return dataclasses.replace(primal, tables=(*primal.tables, factors)), _copy(
        tangent, tangent.inputs
    )


def _tangent(y: Node, dx: Node, *d_others: Node) -> Node:
    x, other, d_other = y.args[0], y.args[-1], d_others[-1] if d_others else dx
    if y.op in LINEAR:
        return y.graph.apply(y.op, x if y.op == "select" else dx, *d_others)
    if y.op == "mul":
        return 2 * _scaled(dx, x) if x is other else _scaled(dx, other) + _scaled(d_other, x)
    if y.op == "div":
        return (dx - _scaled(d_other, y)) / other
    return 0.5 * dx / y if y.op == "sqrt" else _scaled(dx, SLOPES[y.op](y, *y.args))


def _scaled(tangent: Node, factor: Node) -> Node:
    """With a sign or a number outside the product, so that it needs no factor of its own."""
    if factor.op == "neg":
        return -_scaled(tangent, factor.args[0])
    if factor.op == "mul" and factor.args[1].value is not None:
        return _scaled(tangent, factor.args[0]) * factor.args[1]
    return tangent * factor


def transposed(recurrence: Recurrence, linear: Sequence[bool]) -> Recurrence:
    """For one that is linear in its state and in the constants and series marked `linear`.

    The transpose of a product of series is the same product, with the terms of the cotangents in
    reverse order. So the cotangents of the tables go in, and those of the series come out, upside
    down; and constants and last terms change places. The operands are a zero state; the other
    constants and the lasts' cotangents; the other series and the tables' cotangents.
    """
    source = _copy(recurrence, recurrence.inputs)
    graph, dtype, split = source.state[0].graph, source.state[0].dtype, len(source.constants)
    own = [source.state, *itertools.compress(source.inputs[1:], linear)]
    unknown, cotangents = series_among(source.nodes, flat(own)), dict[Node, Node]()

    def add(node: Node, cotangent: Node) -> None:
        if node in unknown:
            cotangents[node] = cotangents[node] + cotangent if node in cotangents else cotangent

    state, *seeds = given = [graph.inputs(x.shape, dtype) for x in source.outputs]
    for node, seed in zip(flat(source.outputs), flat(given), strict=True):
        add(node, seed)
    for node in reversed(source.nodes):
        if node in cotangents and node.args:
            for arg, cotangent in _pulled_back(node, cotangents[node], unknown).items():
                add(arg, cotangent)

    zero, count = graph.constant(0, dtype), sum(linear[:split])
    rates, *pulled = (as_nodes([cotangents.get(x, zero) for x in y.flat], y.shape) for y in own)
    fixed = [(i < split, x) for i, x in enumerate(source.inputs[1:]) if not linear[i]]
    constants = (*(x for constant, x in fixed if constant), *seeds[len(source.tables) :])
    series = (*(x for constant, x in fixed if not constant), *seeds[: len(source.tables)])
    weights = (*source.weights[-2::-1], 0.0)
    tables, lasts = tuple(pulled[count:]), (rates, *pulled[:count])
    return Recurrence(weights, state, rates, constants, series, tables, lasts)


def _pulled_back(y: Node, cotangent: Node, unknown: set[Node]) -> Mapping[Node, Node]:
    a, b = y.args[-2:] if len(y.args) > 1 else y.args * 2
    match y.op:
        case "add":
            return {a: 2 * cotangent} if a is b else {a: cotangent, b: cotangent}
        case "sub":
            return {} if a is b else {a: cotangent, b: -cotangent}
        case "neg":
            return {a: -cotangent}
        case "select":
            return {
                a: y.graph.select(y.args[0], cotangent, 0),
                b: y.graph.select(y.args[0], 0, cotangent),
            }
        case "mul":
            return {a: cotangent * b} if a in unknown else {b: cotangent * a}
    assert y.op == "div"
    return {a: cotangent / b}


def _copy(recurrence: Recurrence, leaves: Sequence[Nodes]) -> Recurrence:
    """In a graph of its own, whose inputs are the `leaves`."""
    graph = Graph()
    graph.drops_zeros = True
    given = {node: graph.input(node.dtype) for node in flat(leaves)}
    nodes = flat(recurrence.outputs)
    copies = given | dict(zip(nodes, graph.copy(nodes, given), strict=True))

    def of(*arrays: Nodes) -> tuple[Nodes, ...]:
        return tuple(as_nodes([copies[node] for node in x.flat], x.shape) for x in arrays)

    state, rates = of(recurrence.state, recurrence.rates)
    groups = (recurrence.constants, recurrence.series, recurrence.tables, recurrence.lasts)
    constants, series, tables, lasts = (of(*x) for x in groups)
    return Recurrence(recurrence.weights, state, rates, constants, series, tables, lasts)
