"""Rewriting a program on tiny arrays as one on scalars.

XLA gives each tiny array its own loop and buffer, and cannot see the zeros inside it. The same
arithmetic on scalars stays in registers and runs several times faster.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from numpy.typing import NDArray

from .._arrays import is_concrete
from ._primitives import ELEMENTWISE, rearrange
from ._program import Operation, Program, trace
from ._scalars import ScalarProgram, operation_of

# Past these sizes vectorised loops run as fast as scalar code, and compile much faster.
_LARGEST_ARRAY = 256
MOST_OPERATIONS = 1000

_REDUCTIONS = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max, "reduce_min": jax.lax.min}
_REDUCTIONS |= {"reduce_and": jax.lax.bitwise_and, "reduce_or": jax.lax.bitwise_or}
_SELECTIONS = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}  # data operands


def scalarise(
    program: Program, most: int = MOST_OPERATIONS, tables: bool = False
) -> Program | None:
    """The same function in scalar operations, or `None` when it is too large to gain by it.

    With `tables`, it may read from arrays of any size.
    """
    values = {
        i for x in program.operations for i in (x.outputs if tables else x.inputs + x.outputs)
    }
    for like in (program.types[i] for i in values):
        if not 0 < math.prod(like.shape) <= _LARGEST_ARRAY or not isinstance(like.dtype, np.dtype):
            return None
    if len(program.operations) > 4 * most:
        return None
    scalars = _Rewriter(program).rewrite().pruned()
    return scalars if len(scalars.operations) <= most else None


class _Rewriter:
    """Stands for each array by an array of the numbers of its elements in a `ScalarProgram`."""

    def __init__(self, source: Program) -> None:
        self.source = source
        self.scalars = ScalarProgram()
        self.target = self.scalars.program
        self.wholes: dict[tuple, int] = {}  # the arrays that exist as such

    def rewrite(self) -> Program:
        source, target = self.source, self.target
        target.inputs = tuple(target.new_value(source.types[i]) for i in source.inputs)
        arrays = {i: self._split(j) for i, j in zip(source.inputs, target.inputs, strict=True)}
        tables = {}
        for i, value in source.constants.items():
            small = np.size(value) <= _LARGEST_ARRAY
            if small and is_concrete(value):
                arrays[i] = self._constants(np.asarray(value), source.types[i].dtype)
            else:
                whole = target.new_value(source.types[i])
                target.constants[whole] = value
                arrays[i] = self._split(whole) if small else np.array(whole)
                if not small:
                    tables[i] = whole
        for operation in source.operations:
            given = [arrays[i] for i in operation.inputs]
            found = tables.keys().isdisjoint(operation.inputs) and self._expand(operation, given)
            found = found or self._keep_whole(operation, given)
            arrays.update(zip(operation.outputs, found, strict=True))
        target.outputs = tuple(self._join(arrays[i]) for i in source.outputs)
        return target

    def _expand(self, operation: Operation, given: list[NDArray]) -> list[NDArray] | None:
        name, params = operation.primitive.name, operation.params
        if name == "cond":
            return self._branch(operation, given)
        if len(operation.outputs) != 1:
            return rearrange(operation, given)
        out = self.source.types[operation.outputs[0]]
        if name in ELEMENTWISE:
            return [self._map(operation, out.dtype, *given)]
        if name in _REDUCTIONS:
            return [self._reduce(_REDUCTIONS[name], given[0], params["axes"], out.dtype)]
        if name == "iota":
            return [self._constants(np.indices(out.shape)[params["dimension"]], out.dtype)]
        if name == "dot_general":
            if any(self.source.types[i].dtype != out.dtype for i in operation.inputs):
                return None
            return [self._dot(given[0], given[1], params["dimension_numbers"], out.dtype)]
        if name in _SELECTIONS:
            return self._select(operation, given, _SELECTIONS[name])
        if name in ("scatter", "scatter-add"):
            return self._scatter(operation, *given)
        return rearrange(operation, given)

    def _map(self, operation: Operation, dtype: Any, *arrays: NDArray) -> NDArray:
        each = np.broadcast(*arrays)
        found = [self.scalars.apply(operation, dtype, *map(int, inputs)) for inputs in each]
        return np.reshape(found, each.shape)

    def _reduce(self, join: Callable, array: NDArray, axes: Sequence[int], dtype: Any) -> NDArray:
        array = np.moveaxis(array, axes, range(len(axes)))
        terms = array.reshape(-1, *array.shape[len(axes) :])
        pairwise = functools.partial(self._map, operation_of(join, dtype), dtype)
        return np.asarray(functools.reduce(pairwise, terms))

    def _dot(self, a: NDArray, b: NDArray, dimensions: Any, dtype: Any) -> NDArray:
        (sum_a, sum_b), (batch_a, batch_b) = dimensions
        shared = len(sum_a) + len(batch_a)
        a = np.moveaxis(a, [*sum_a, *batch_a], range(shared))
        b = np.moveaxis(b, [*sum_b, *batch_b], range(shared))
        left = np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - shared)))
        right = np.expand_dims(b, tuple(range(shared, a.ndim)))
        products = self._map(operation_of(jax.lax.mul, dtype), dtype, left, right)
        return self._reduce(jax.lax.add, products, range(len(sum_a)), dtype)

    def _select(self, operation: Operation, given: list[NDArray], data: int) -> list | None:
        """Indexing by constants: let the primitive itself move the elements' numbers."""
        indices = [self._values(array) for array in given[data:]]
        if any(index is None for index in indices):
            return None
        params = operation.params | ({"fill_value": -1} if "fill_value" in operation.params else {})
        with jax.ensure_compile_time_eval():
            numbers = [array.astype(np.int32) for array in given[:data]]
            moved = np.asarray(operation.primitive.bind(*numbers, *indices, **params))
        return [moved] if (moved >= 0).all() else None

    def _scatter(
        self, operation: Operation, array: NDArray, where: NDArray, updates: NDArray
    ) -> list[NDArray] | None:
        indices, params = self._values(where), operation.params
        adding = operation.primitive.name == "scatter-add"
        if indices is None or not (adding or params["update_jaxpr"] is None):
            return None

        def spread(values: Any) -> Any:
            empty = jnp.zeros(array.shape, np.float32)
            dimensions = params["dimension_numbers"]
            return jax.lax.scatter_add(empty, indices, values, dimensions, mode=params["mode"])

        with jax.ensure_compile_time_eval():  # the transpose tells each update where it lands
            places = np.arange(1, array.size + 1, dtype=np.float32).reshape(array.shape)
            (landing,) = jax.linear_transpose(spread, np.zeros(updates.shape, np.float32))(places)
        dtype = self.source.types[operation.outputs[0]].dtype
        out, add = array.flatten(), operation_of(jax.lax.add, dtype)
        for place, update in zip(np.ravel(landing).astype(int) - 1, updates.flat, strict=True):
            if place >= 0:
                out[place] = self._map(add, dtype, out[place], update) if adding else update
        return [out.reshape(array.shape)]

    def _branch(self, operation: Operation, given: list[NDArray]) -> list[NDArray]:
        """Arrays are put together only in the branch that is taken."""
        types = [self.source.types[i].shape for i in operation.outputs]

        def on_scalars(branch: Any, *scalars: Any) -> list[Any]:
            rest = iter(scalars)
            arrays = [jnp.stack([next(rest) for _ in x.flat]).reshape(x.shape) for x in given[1:]]
            return [y for x in jaxpr_as_fun(branch)(*arrays) for y in jnp.ravel(x)]

        def simplest(branch: Any, *scalars: Any) -> list[Any]:
            program = trace(functools.partial(on_scalars, branch), *scalars)
            return ((not branch.eqns and scalarise(program)) or program).run(*scalars)

        branches = [functools.partial(simplest, x) for x in operation.params["branches"]]
        numbers = [number for x in given for number in x.flat]
        found = iter(self.target.include(lambda i, *xs: jax.lax.switch(i, branches, *xs), numbers))
        return [np.reshape([next(found) for _ in range(math.prod(x))], x) for x in types]

    def _keep_whole(self, operation: Operation, given: list[NDArray]) -> list[NDArray]:
        inputs = tuple(self._join(array) for array in given)
        outputs = tuple(self.target.new_value(self.source.types[i]) for i in operation.outputs)
        self.target.operations.append(
            Operation(operation.primitive, operation.params, inputs, outputs, operation.has_effects)
        )
        return [self._split(output) for output in outputs]

    def _constants(self, values: NDArray, dtype: Any) -> NDArray:
        return np.reshape([self.scalars.constant(x, dtype) for x in values.flat], values.shape)

    def _values(self, array: NDArray) -> NDArray | None:
        known = [self.scalars.known.get(i) for i in array.flat]
        return None if any(x is None for x in known) else np.reshape(np.array(known), array.shape)

    def _split(self, whole: int) -> NDArray:
        shape = self.target.types[whole].shape
        elements = self.target.include(lambda x: list(jnp.ravel(x)) if shape else [x], [whole])
        self.wholes[shape, *elements] = whole
        return np.reshape(elements, shape)

    def _join(self, array: NDArray) -> int:
        if not array.shape:
            return int(array)
        if (key := (array.shape, *array.ravel().tolist())) in self.wholes:
            return self.wholes[key]
        return self.target.include(lambda *xs: jnp.stack(xs).reshape(array.shape), array.flat)[0]
