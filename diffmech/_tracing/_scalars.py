"""A program of scalar operations that simplifies itself as it is built."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ._program import Operation, Program, trace

_EVALUATE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "name": lambda x: x,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "convert_element_type": lambda x: x,
    "stop_gradient": lambda x: x,
}


@functools.cache
def operation_of(function: Callable[..., Any], dtype: Any) -> Operation:
    """The primitive that a function of two scalars applies."""
    scalar = jax.ShapeDtypeStruct((), dtype)
    return trace(function, scalar, scalar).operations[-1]


class ScalarProgram:
    """Shares repeated work, evaluates what is constant, and drops `x + 0`, `x * 1` and `x * 0`.

    XLA may not drop `x * 0`, since `x` could be infinite. Here the zeros come from
    differentiating along one coordinate at a time, and mean that there is no such term.
    """

    def __init__(self) -> None:
        self.program = Program()
        self.known: dict[int, Any] = {}  # the constants whose values are not traced
        self._seen: dict[Hashable, int] = {}
        self._sizes: set[int] = set()  # the values that cannot be negative

    def constant(self, value: Any, dtype: Any) -> int:
        number = np.asarray(value).astype(dtype)
        key = (number.dtype, number.tobytes())
        if key not in self._seen:
            self._seen[key] = self.program.new_value(jax.ShapeDtypeStruct((), dtype))
            self.known[self._seen[key]] = self.program.constants[self._seen[key]] = number
        return self._seen[key]

    def apply(self, like: Operation, dtype: Any, *inputs: int) -> int:
        """The elementwise operation `like`, on scalars, giving a scalar of `dtype`."""
        simpler = self._simplify(like, dtype, inputs)
        if simpler is not None:
            return simpler
        if like.primitive.name in ("add", "mul"):
            inputs = tuple(sorted(inputs))
        key = (like.primitive, tuple(like.params.items()), inputs)
        if key not in self._seen:
            self._seen[key] = output = self.program.new_value(jax.ShapeDtypeStruct((), dtype))
            self.program.operations.append(
                Operation(like.primitive, like.params, inputs, (output,))
            )
            if like.primitive.name == "abs":
                self._sizes.add(output)
        return self._seen[key]

    def _simplify(self, like: Operation, dtype: Any, inputs: tuple[int, ...]) -> int | None:
        name = like.primitive.name
        known: list[Any] = [self.known.get(i) for i in inputs]
        if name in _EVALUATE and all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return self.constant(_EVALUATE[name](*known), dtype)
        if name == "gt" and known[0] == 0 and inputs[1] in self._sizes:  # a zero is no pivot
            return self.constant(False, dtype)
        if name == "select_n":
            if known[0] is not None:
                return inputs[1 + int(known[0])]
            return inputs[1] if len(set(inputs[1:])) == 1 else None
        if any(self.program.types[i].dtype != dtype for i in inputs):
            return None
        match name, *(None if value is None else value.item() for value in known):
            case ("add" | "add_any" | "sub", _, 0) | ("mul" | "div", _, 1) | ("mul" | "div", 0, _):
                return inputs[0]
            case ("add" | "add_any", 0, _) | ("mul", 1, _) | ("mul", _, 0):
                return inputs[1]
            case ("convert_element_type", _):
                return inputs[0]
            case ("integer_pow", _) if like.params["y"] in (0, 1):
                return inputs[0] if like.params["y"] else self.constant(1, dtype)
        return None
