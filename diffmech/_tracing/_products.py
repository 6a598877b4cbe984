"""The products that a program of scalars forms twice, in other orders or with other factors.

Differentiation leaves many, and in a power series each one costs a convolution.
"""

import functools
from typing import Any

import jax
import numpy as np

from ._program import Program
from ._scalars import ScalarProgram, operation_of

_Monomial = tuple[int, ...]
_Sum = dict[_Monomial, float]

_LONGEST = 12  # terms in a sum, beyond which it is kept as one value


def with_shared_products(program: Program) -> Program:
    """The same function up to rounding, with like terms collected."""
    algebra = _Algebra()
    target, sums = algebra.scalars.program, algebra.sums
    for i in (*program.inputs, *program.constants):
        value = program.constants.get(i)
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            sums[i] = {(): float(value)}
            continue
        sums[i] = {(number := target.new_value(program.types[i]),): 1.0}
        if value is None:
            target.inputs += (number,)
        else:
            target.constants[number] = value
    for operation in program.operations:
        name, (output,) = operation.primitive.name, operation.outputs
        given, dtype = [sums[i] for i in operation.inputs], program.types[output].dtype
        found = algebra.combine(name, dtype, *given) if dtype.kind == "f" else None
        if found is None:
            inputs = (algebra.value(sums[i], program.types[i].dtype) for i in operation.inputs)
            found = {(algebra.scalars.apply(operation, dtype, *inputs),): 1.0}
        sums[output] = found
    target.outputs = tuple(algebra.value(sums[i], program.types[i].dtype) for i in program.outputs)
    return target.pruned()


class _Algebra:
    def __init__(self) -> None:
        self.scalars, self.sums = ScalarProgram(), dict[int, _Sum]()
        self.factors: dict[_Monomial, tuple[_Monomial, _Monomial]] = {}

    def combine(
        self, name: str, dtype: Any, a: _Sum, b: _Sum | None = None, *_: _Sum
    ) -> _Sum | None:
        """`None` for an operation that is not polynomial."""
        if name in ("add", "add_any", "sub") and b is not None and len(a) + len(b) <= _LONGEST:
            sign = -1 if name == "sub" else 1
            return {m: c for m in a | b if (c := a.get(m, 0) + sign * b.get(m, 0))}
        if name == "neg":
            name, b = "mul", {(): -1.0}
        if name == "div" and b is not None and list(b) == [()] and b[()]:
            name, b = "mul", {(): 1 / b[()]}
        if name != "mul" or b is None:
            return None
        for x, y in (a, b), (b, a):
            if set(x) <= {()}:
                return {m: c * x[()] for m, c in y.items() if x}
        (m, c), (n, d) = (self._one_term(x, dtype) for x in (a, b))
        self.factors.setdefault(product := tuple(sorted(m + n)), (m, n))
        return {product: c * d}

    def value(self, terms: _Sum, dtype: Any) -> int:
        """Its number in the new program."""
        parts = [
            self._monomial(m, dtype) if c == 1 else self._scaled(c, self._monomial(m, dtype), dtype)
            for m, c in sorted(terms.items())
        ] or [self.scalars.constant(0, dtype)]
        return functools.reduce(functools.partial(self._apply, jax.lax.add, dtype), parts)

    def _one_term(self, terms: _Sum, dtype: Any) -> tuple[_Monomial, float]:
        first, size = min(terms.items())
        if len(terms) == 1:
            return first, size
        size = np.copysign(2.0 ** np.frexp(size)[1], size)  # which scales without rounding
        return (self.value({m: c / size for m, c in terms.items()}, dtype),), float(size)

    def _monomial(self, monomial: _Monomial, dtype: Any) -> int:
        if len(monomial) < 2:
            return monomial[0] if monomial else self.scalars.constant(1, dtype)
        return self._apply(
            jax.lax.mul, dtype, *(self._monomial(x, dtype) for x in self.factors[monomial])
        )

    def _scaled(self, factor: float, value: int, dtype: Any) -> int:
        return self._apply(jax.lax.mul, dtype, self.scalars.constant(factor, dtype), value)

    def _apply(self, function: Any, dtype: Any, *inputs: int) -> int:
        return self.scalars.apply(operation_of(function, dtype), dtype, *inputs)
