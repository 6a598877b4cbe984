"""Taylor series pushed through a program of scalar operations, a coefficient at a time."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ._primitives import ELEMENTWISE
from ._products import with_shared_products
from ._program import Operation, Program, trace
from ._scalarise import scalarise
from ._staged import hoist

FREE_CHOICE = "free_choice"

Coefficient = Any
"""A traced scalar, or `None` for zero."""


class NotAnalyticError(Exception):
    """The program branches on what varies, or uses an operation that has no rule here."""


class Series:
    """Its coefficients are computed when first asked for, by `rule` from the first order on."""

    def __init__(self, value: Any, rule: Callable[[int], Coefficient] | None = None) -> None:
        self.known, self.rule = [value], rule

    def __getitem__(self, k: int) -> Coefficient:
        while len(self.known) <= k:
            self.known.append(self.rule and self.rule(len(self.known)))
        return self.known[k]

    @functools.cached_property
    def stretched(self) -> "Series":
        """`t` times its derivative."""
        return Series(None, lambda k: times(k, self[k]))


def as_arithmetic(function: Callable[..., Any], *scalars: Any) -> Program | None:
    """A function of scalars as `expand` takes it; `None` if it is large or not elementwise."""
    program = scalarise(trace(function, *scalars))
    if program is None:
        return None
    program, constants = hoist(program)
    known = dict(zip(program.inputs, constants, strict=False))
    program = replace(
        program, constants=program.constants | known, inputs=program.inputs[len(known) :]
    )
    plain = all(x.primitive.name in ELEMENTWISE for x in program.operations)
    return with_shared_products(program) if plain else None


def expand(program: Program, inputs: Iterable[Series]) -> list[Series]:
    """The series of the outputs."""
    series = {i: Series(x) for i, x in program.constants.items()}
    series |= dict(zip(program.inputs, inputs, strict=True))
    waves: dict[tuple[int, bool], tuple[Series, Series]] = {}
    for operation in program.operations:
        given, name = [series[i] for i in operation.inputs], operation.primitive.name
        values = {i: x[0] for i, x in zip(operation.inputs, given, strict=True)}
        operation.apply(values)
        found = [Series(values[i]) for i in operation.outputs]
        if any(x.rule for x in given) and not _is_free_choice(operation):
            if name in ("sin", "cos", "sinh", "cosh"):
                key = operation.inputs[0], len(name) == 4
                if key not in waves:
                    waves[key] = _waves(given[0], hyperbolic=key[1])
                found = [waves[key][name[0] == "c"]]
            else:
                found[0].rule = _rule(operation, found[0], *given)
        series.update(zip(operation.outputs, found, strict=True))
    return [series[i] for i in program.outputs]


def times(a: Coefficient, b: Coefficient) -> Coefficient:
    if a is None or b is None:
        return None
    return lax.mul(np.asarray(a, b.dtype) if isinstance(a, int | float) else a, b)


def free_choice(x: Any) -> Any:
    """Marks a value that only chooses between ways to the same result, as a pivot's size does."""
    return checkpoint_name(x, FREE_CHOICE)


def _is_free_choice(operation: Operation) -> bool:
    return operation.params.get("name") == FREE_CHOICE


def _total(terms: Iterable[Coefficient]) -> Coefficient:
    present = [x for x in terms if x is not None]
    return functools.reduce(lax.add, present) if present else None


def _less(a: Coefficient, b: Coefficient) -> Coefficient:
    return a if b is None else lax.neg(b) if a is None else lax.sub(a, b)


def _convolution(a: Series, b: Series, k: int, first: int = 0) -> Coefficient:
    """`Σ a_j b_(k-j)` from `j = first`. The newest coefficients come last, so least work waits."""
    order = sorted(range(first, k + 1), key=lambda j: abs(2 * j - k))
    return _total(times(a[j], b[k - j]) for j in order)


def _square_terms(a: Series, k: int, first: int = 0) -> Coefficient:
    pairs = _total(times(a[j], a[k - j]) for j in reversed(range(first, (k + 1) // 2)))
    return _total([None if k % 2 else times(a[k // 2], a[k // 2]), times(2, pairs)])


def _product(a: Series, b: Series) -> Series:
    rule = (lambda k: _square_terms(a, k)) if a is b else (lambda k: _convolution(a, b, k))
    return Series(lax.mul(a[0], b[0]), rule)


def _reciprocal(x: Any) -> Any:
    return lax.div(np.ones((), x.dtype), x)


def _quotient_rule(y: Series, a: Series, b: Series) -> Callable[[int], Coefficient]:
    inverse = _reciprocal(b[0])
    return lambda k: times(_less(a[k], _convolution(b, y, k, 1)), inverse)


def _chain_rule(slope: Series, x: Series, sign: int = 1) -> Callable[[int], Coefficient]:
    """For `dy = slope dx`."""
    return lambda k: times(sign / k, _convolution(x.stretched, slope, k, 1))


def _inverse_rule(rate: Series, top: Series) -> Callable[[int], Coefficient]:
    """For `rate t dy/dt = top`."""
    stretched = Series(None)
    stretched.rule = _quotient_rule(stretched, top, rate)
    return lambda k: times(1 / k, stretched[k])


def _power_rule(y: Series, x: Series, exponent: Any) -> Callable[[int], Coefficient]:
    """From `x dy = exponent y dx`, as one sum."""
    inverse, one = _reciprocal(x[0]), np.ones((), x[0].dtype)
    stretched = Series(None, lambda k: times(lax.add(one * exponent, one), x.stretched[k]))

    def rule(k: int) -> Coefficient:
        weights = ((j, _less(times(1 / k, stretched[j]), x[j])) for j in range(1, k + 1))
        return times(_total(times(w, y[k - j]) for j, w in weights), inverse)

    return rule


def _whole_power(x: Series, n: int) -> Series:
    """By products alone, which hold where `x` is zero."""
    if n == 1:
        return x
    half = _whole_power(x, n // 2)
    return _product(_product(half, half), x) if n % 2 else _product(half, half)


def _shifted(constant: float, sign: int, x: Series) -> Series:
    value = lax.add(np.asarray(constant, x[0].dtype), times(sign, x[0]))
    return Series(value, lambda k: times(sign, x[k]))


def _waves(x: Series, hyperbolic: bool) -> tuple[Series, Series]:
    sine, cosine = (
        Series(f(x[0])) for f in ((lax.sinh, lax.cosh) if hyperbolic else (lax.sin, lax.cos))
    )
    sine.rule, cosine.rule = _chain_rule(cosine, x), _chain_rule(sine, x, 1 if hyperbolic else -1)
    return sine, cosine


def _rule(operation: Operation, y: Series, x: Series, *others: Series) -> Callable[[int], Any]:
    name, other = operation.primitive.name, others[0] if others else x
    match name:
        case "add" | "add_any":
            return lambda k: _total([x[k], other[k]])
        case "sub":
            return lambda k: _less(x[k], other[k])
        case "name":
            return x.__getitem__
        case "neg":
            return lambda k: _less(None, x[k])
        case "mul" | "square":
            return _product(x, other).__getitem__
        case "div":
            return _quotient_rule(y, x, other)
        case "integer_pow" if (n := operation.params["y"]) > 0:
            return _whole_power(x, n).__getitem__
        case "integer_pow":
            return _power_rule(y, x, operation.params["y"])
        case "sqrt":
            half = times(0.5, _reciprocal(y[0]))
            return lambda k: times(_less(x[k], _square_terms(y, k, 1)), half)
        case "rsqrt" | "cbrt":
            return _power_rule(y, x, -0.5 if name == "rsqrt" else 1 / 3)
        case "pow" if isinstance(n := other[0], np.ndarray) and not (n > 0 and n % 1 == 0):
            return _power_rule(y, x, float(n))
        case "pow" if isinstance(n := other[0], np.ndarray):
            return _whole_power(x, int(n)).__getitem__
        case "exp" | "expm1":
            return _chain_rule(y if name == "exp" else _shifted(1, 1, y), x)
        case "log" | "log1p":
            return _inverse_rule(x if name == "log" else _shifted(1, 1, x), x.stretched)
        case "tan" | "tanh":
            return _chain_rule(_shifted(1, 1 if name == "tan" else -1, _product(y, y)), x)
        case "atan" | "atanh":
            return _inverse_rule(
                _shifted(1, 1 if name == "atan" else -1, _product(x, x)), x.stretched
            )
        case "select_n" if not x.rule:
            zero = np.zeros((), y[0].dtype)
            return lambda k: lax.select_n(x[0], *(zero if z[k] is None else z[k] for z in others))
    raise NotAnalyticError(name)
