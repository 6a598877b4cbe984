"""A traced function as one flat list of operations on numbered values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive


@dataclass(frozen=True, eq=False)
class Operation:
    """One JAX primitive, applied to some numbered values to give others."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool = False

    def apply(self, values: dict[int, Any]) -> None:
        """Add this operation's outputs to `values`."""
        params = self.primitive.get_bind_params(self.params)
        out = self.primitive.bind(*(values[i] for i in self.inputs), **params)
        values.update(
            zip(self.outputs, out if self.primitive.multiple_results else [out], strict=True)
        )


@dataclass(eq=False)
class Program:
    """A jaxpr with its `jit` calls inlined. `types[i]` is the shape and dtype of value `i`."""

    types: list[Any] = field(default_factory=list)
    constants: dict[int, Any] = field(default_factory=dict)
    operations: list[Operation] = field(default_factory=list)
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()

    def new_value(self, like: Any) -> int:
        self.types.append(like)
        return len(self.types) - 1

    def include(self, function: Callable[..., Any], values: Iterable[int]) -> tuple[int, ...]:
        """Append the operations of `function`, applied to `values`, and return its outputs."""
        numbers = [int(value) for value in values]
        like = [jax.ShapeDtypeStruct(self.types[i].shape, self.types[i].dtype) for i in numbers]
        return _inline(self, jax.make_jaxpr(function)(*like), numbers)

    def run(self, *arguments: Any) -> list[Any]:
        values = self.constants | dict(zip(self.inputs, arguments, strict=True))
        for operation in self.operations:
            operation.apply(values)
        return [values[i] for i in self.outputs]

    def pruned(self) -> "Program":
        """The same function without the work that no output needs."""
        needed, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if operation.has_effects or needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        constants = {i: value for i, value in self.constants.items() if i in needed}
        return replace(self, constants=constants, operations=kept[::-1])

    def downstream(self, sources: Iterable[int]) -> set[int]:
        """The values that depend on any of `sources`, these included."""
        reached = set(sources)
        for operation in self.operations:
            if reached.intersection(operation.inputs):
                reached.update(operation.outputs)
        return reached

    def depends_on(self, *positions: int) -> bool:
        """Whether any output depends on the arguments at these positions."""
        return not self.downstream(self.inputs[i] for i in positions).isdisjoint(self.outputs)


def trace(function: Callable[..., Any], *arguments: Any, final: bool = False) -> Program:
    """Trace a function of arrays. Whatever it closes over, tracers too, becomes a constant.

    A `final` program will not be differentiated, so custom derivatives are opened up too.
    """
    closed = jax.make_jaxpr(function)(*arguments)
    program = Program()
    program.inputs = tuple(program.new_value(aval) for aval in closed.in_avals)
    program.outputs = _inline(program, closed, program.inputs, final)
    return program.pruned()


def _inline(
    program: Program, closed: Any, arguments: Sequence[int], final: bool = False
) -> tuple[int, ...]:
    def constant(aval: Any, value: Any) -> int:
        number = program.new_value(aval)
        program.constants[number] = value
        return number

    def read(atom: Any) -> int:
        if isinstance(atom, Literal):
            aval: Any = atom.aval
            return constant(aval, np.asarray(atom.val, aval.dtype))
        return numbers[atom]

    jaxpr = closed.jaxpr
    numbers = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        numbers[variable] = constant(variable.aval, value)
    for equation in jaxpr.eqns:
        inputs = tuple(read(atom) for atom in equation.invars)
        if equation.primitive.name == "jit":
            outputs = _inline(program, equation.params["jaxpr"], inputs, final)
        elif final and equation.primitive.name == "custom_jvp_call":
            outputs = _inline(program, equation.params["call_jaxpr"], inputs, final)
        else:
            outputs = tuple(program.new_value(variable.aval) for variable in equation.outvars)
            program.operations.append(
                Operation(
                    equation.primitive, equation.params, inputs, outputs, bool(equation.effects)
                )
            )
        numbers.update(zip(equation.outvars, outputs, strict=True))
    return tuple(read(atom) for atom in jaxpr.outvars)
