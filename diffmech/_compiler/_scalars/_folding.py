"""The scalar operations that need not be done: those on constants, and identities."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._node import BOOL, INDEX, Node

if TYPE_CHECKING:
    from ._graph import Graph

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"max": np.maximum, "min": np.minimum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal},
}
_ON_FLOATS: dict[str, Callable[..., Any]] = _ON_CONSTANTS | {
    **{"div": np.divide, "sqrt": np.sqrt, "pow": np.power, "floor": np.floor},
    **{"sin": np.sin, "cos": np.cos, "exp": np.exp, "log": np.log},
}


def simplified(graph: "Graph", op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
    """A node for the same value with less work, if there is one."""
    first, last = args[0], args[-1]
    if op == "select":
        return _choice(graph, *args)
    if first.value is not None and last.value is not None:
        return _evaluated(graph, op, args, dtype)
    if len(args) == 1:
        if op in ("convert", "bitcast") and first.dtype == dtype:
            return first
        return first.args[0] if op == first.op and op in ("neg", "not") else None
    if last.value is not None:
        return _with_constant(graph, op, first, last)
    if first.value is not None:
        return _from_zero(graph, op, first, last) if first.value == 0 else None
    return first if first is last and op in ("and", "or", "max", "min") else None


def _evaluated(graph: "Graph", op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
    floating = args[0].dtype.kind == "f"
    with np.errstate(all="ignore"):
        if op == "convert":
            value = args[0].value
            if floating and dtype.kind in "iu" and not 0 <= value < np.iinfo(dtype).max:
                return None  # NumPy does not saturate as XLA does
            return graph.constant(value.astype(dtype), dtype)
        function = (_ON_FLOATS if floating else _ON_CONSTANTS).get(op)
        return function and graph.constant(function(*[x.value for x in args]), dtype)


def _choice(graph: "Graph", condition: Node, if_true: Node, if_false: Node) -> Node | None:
    if condition.value is not None:
        return if_true if condition.value else if_false
    if if_true is if_false:
        return if_true
    if condition.op == "not":
        return graph.select(condition.args[0], if_false, if_true)
    if if_true.op == "select" and if_true.args[0] is condition:
        return graph.select(condition, if_true.args[1], if_false)
    if if_true.dtype == BOOL and if_false.value is not None:
        return ~condition | if_true if if_false.value else condition & if_true
    return None


def _with_constant(graph: "Graph", op: str, x: Node, constant: Node) -> Node | None:
    value, floating = constant.value, x.dtype.kind == "f"
    if op in ("add", "sub"):
        if value == 0:
            return x
        if x.dtype == INDEX and op == "sub":
            return x + -constant
        if x.dtype == INDEX and _is_offset(x):  # so that addresses end in one displacement
            return x.args[0] + (x.args[1] + constant)
    elif op in ("mul", "div"):
        if value == 1:
            return x
        if value == -1:
            return -x
        if op == "div":
            return x * (1 / constant) if floating and _has_reciprocal(value) else None
        if value == 0 and (graph.drops_zeros or not floating):
            return constant
        if x.dtype == INDEX and _is_offset(x):
            return x.args[0] * constant + x.args[1] * constant
    elif op in ("and", "or") and x.dtype == BOOL:
        return x if bool(value) == (op == "and") else constant
    elif op == "eq" and x.op == "convert" and x.args[0].dtype == BOOL and value in (0, 1):
        return x.args[0] if value else ~x.args[0]
    return None


def _from_zero(graph: "Graph", op: str, zero: Node, x: Node) -> Node | None:
    if op == "gt" and x.op == "abs" and x.dtype.kind == "f":  # a zero is never the better pivot
        return graph.constant(False, BOOL)
    if graph.drops_zeros and x.dtype.kind == "f":
        return zero if op == "div" else -x if op == "sub" else None
    return None


def _is_offset(x: Node) -> bool:
    return x.op == "add" and x.args[1].value is not None and x.width == 1


def _has_reciprocal(value: Any) -> bool:
    """XLA, too, multiplies by it in place of dividing."""
    tiny = np.finfo(value.dtype).tiny
    return bool(tiny <= abs(value) <= 1 / tiny)
