"""A traced function as one flat list of operations on numbered values."""

import functools
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive
from jax.interpreters import partial_eval as pe

from ..._arrays import is_concrete
from ..._harmless import HARMLESS, harmless
from ._opaque import like


@dataclass(frozen=True, eq=False)
class Operation:
    """One JAX primitive, applied to some numbered values to give others."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool = False
    harmless: bool = False
    """Whether it was traced inside a function marked by `harmless`."""

    def apply(self, values: dict[int, Any]) -> None:
        """Add this operation's outputs to `values`."""
        params = self.primitive.get_bind_params(self.params)
        bind = harmless(self.primitive.bind) if self.harmless else self.primitive.bind
        out = bind(*(values[i] for i in self.inputs), **params)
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

    def traced(self) -> set[int]:
        """The values that depend on a constant that is a tracer, and so may have a derivative."""
        return self.downstream(i for i, x in self.constants.items() if not is_concrete(x))

    def depends_on(self, *positions: int) -> bool:
        """Whether any output depends on the arguments at these positions."""
        return not self.downstream(self.inputs[i] for i in positions).isdisjoint(self.outputs)


def trace(
    function: Callable[..., Any], *arguments: Any, final: bool = False, whole: Container[str] = ()
) -> Program:
    """Trace a function of arrays. Whatever it closes over, tracers too, becomes a constant.

    A `final` program will not be differentiated, so custom derivatives are opened up too.
    Functions of `jax.numpy` that are named in `whole` stay one operation.
    """
    return from_jaxpr(jax.make_jaxpr(function)(*arguments), final, whole)


def from_jaxpr(jaxpr: Any, final: bool = False, whole: Container[str] = ()) -> Program:
    """`trace`, for a jaxpr such as the body of a loop, closed or with no constants."""
    program = Program()
    program.inputs = tuple(program.new_value(x.aval) for x in opened(jaxpr)[0].invars)
    program.outputs = _inline(program, jaxpr, program.inputs, final, whole)
    return program.pruned()


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def pruned(jaxpr: Any, used: Sequence[bool]) -> Any:
    """With only the `used` results and the work for them, but all its inputs."""
    inner, constants = opened(jaxpr)
    lean = pe.dce_jaxpr_consts(inner, used, instantiate=True)[0]
    likes = [like(x.aval) for x in inner.invars]
    return jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, lean, constants))(*likes)


def _stays_whole(equation: Any, whole: Container[str]) -> bool:
    """A user's function of the same name does not, nor does a derivative, which gives more."""
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    plain = len(equation.invars) == 2 and len(equation.outvars) == 1
    return equation.params["name"] in whole and plain and "ufuncs.py" in source


def _inline(
    program: Program,
    closed: Any,
    arguments: Sequence[int],
    final: bool = False,
    whole: Container[str] = (),
    harmless: bool = False,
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

    jaxpr, constants = opened(closed)
    numbers = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        numbers[variable] = constant(variable.aval, value)
    for equation in jaxpr.eqns:
        inputs = tuple(read(atom) for atom in equation.invars)
        primitive, params = equation.primitive, equation.params
        marked = harmless or HARMLESS in str(equation.source_info.name_stack)
        if primitive.name == "jit" and not (whole and _stays_whole(equation, whole)):
            outputs = _inline(program, params["jaxpr"], inputs, final, whole, marked)
        elif final and primitive.name == "custom_jvp_call":
            outputs = _inline(program, params["call_jaxpr"], inputs, final, whole, marked)
        else:
            outputs = tuple(program.new_value(variable.aval) for variable in equation.outvars)
            program.operations.append(
                Operation(primitive, params, inputs, outputs, bool(equation.effects), marked)
            )
        numbers.update(zip(equation.outvars, outputs, strict=True))
    return tuple(read(atom) for atom in jaxpr.outvars)
