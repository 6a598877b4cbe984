"""Scalar operations in terms of simpler ones, where LLVM lacks them or means something else.

LLVM leaves overflow in conversions, shifts and integer division undefined. XLA defines them all.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._scalars._node import BOOL, Node
from . import _elementary

Expansion = Callable[..., Node | None]
"""From the operands and the result's `dtype`; `None` where LLVM's own instruction will do."""


def _in_float64(function: Callable[[Node], Node], x: Node, *, dtype: np.dtype) -> Node:
    return function(x.astype(np.float64)).astype(dtype)


def _extreme(beats: str, a: Node, b: Node, *, dtype: np.dtype) -> Node:
    """NaN if either is."""
    if dtype == BOOL:
        return a | b if beats == "gt" else a & b
    found = a.graph.select(b.apply(beats, a), b, a)
    return a.graph.select(b.is_nan(), b, found) if dtype.kind == "f" else found


def _sign(x: Node, *, dtype: np.dtype) -> Node:
    positive = x.graph.select(x > 0, 1, x)
    return positive if dtype.kind == "u" else x.graph.select(x < 0, -1, positive)


def _abs(x: Node, *, dtype: np.dtype) -> Node | None:
    return None if dtype.kind == "f" else x.graph.select(x < 0, -x, x)


def _convert(x: Node, *, dtype: np.dtype) -> Node | None:
    if dtype == BOOL:
        return x.apply("ne", 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return None
    select, limits = x.graph.select, np.iinfo(dtype)
    beyond = float(limits.max + 1)
    inside = select(x < beyond, x.apply("max", float(limits.min)), 0)  # and zero for NaN
    return select(x >= beyond, limits.max, x.graph.apply("truncate", inside, dtype=dtype))


def _division(op: str, a: Node, b: Node, *, dtype: np.dtype) -> Node | None:
    if dtype.kind == "f" or (b.value is not None and b.value > 0):
        return None
    select = a.graph.select
    by_zero = b.apply("eq", 0)
    unsafe = by_zero
    if dtype.kind == "i":
        unsafe |= a.apply("eq", np.iinfo(dtype).min) & b.apply("eq", -1)
    found = a.apply(f"safe_{op}", select(unsafe, 1, b))
    return select(by_zero, ~a.graph.constant(0, dtype) if op == "div" else a, found)


def _shift(op: str, x: Node, by: Node, *, dtype: np.dtype) -> Node | None:
    bits, select = 8 * dtype.itemsize, x.graph.select
    if by.value is not None and 0 <= by.value < bits:
        return None
    within = (by >= 0) & (by < bits)
    found = x.apply(f"safe_{op}", select(within, by, bits - 1))
    return found if op == "shift_right_arithmetic" else select(within, found, 0)


def _power(x: Node, y: Node, *, dtype: np.dtype) -> Node | None:
    """Halves of small odd numbers need only a root."""
    if y.value is None or abs(y.value) not in (0.5, 1.5, 2.5, 3.5):
        return None
    size = functools.reduce(Node.__mul__, [abs(x)] * int(abs(y.value)), abs(x).apply("sqrt"))
    found = size if y.value > 0 else 1 / size
    return x.graph.select((x < 0) & (x > -np.inf), np.nan, found)


EXPANSIONS: dict[str, Expansion] = {
    "sin": functools.partial(_in_float64, _elementary.sine),
    "cos": functools.partial(_in_float64, _elementary.cosine),
    "exp": functools.partial(_in_float64, _elementary.exp),
    "expm1": functools.partial(_in_float64, _elementary.expm1),
    "tanh": functools.partial(_in_float64, _elementary.tanh),
    "log": functools.partial(_in_float64, _elementary.log),
    "logistic": lambda x, dtype: 1 / (1 + (-x).apply("exp")),
    "pow": _power,
    "frozen": lambda x, dtype: x,
    "max": functools.partial(_extreme, "gt"),
    "min": functools.partial(_extreme, "lt"),
    "sign": _sign,
    "abs": _abs,
    "convert": _convert,
    **{op: functools.partial(_division, op) for op in ("div", "rem")},
    **{
        op: functools.partial(_shift, op)
        for op in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
}
