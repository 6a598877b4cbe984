"""Keeping XLA from computing a shared value again for each of its uses.

XLA copies cheap operations into every consumer, without limit, and drops optimisation barriers
before it does so. It never copies a division. So a shared value is divided by a one that XLA cannot
see through, and that LLVM, which comes after, can: the fence then costs nothing.
"""

import collections
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ._primitives import ELEMENTWISE, TRANSCENDENTAL
from ._program import Program
from ._scalars import operation_of

_NEVER_COPIED = {"div", "sqrt", "rsqrt"}
_WORTH_KEEPING = 3  # operations; three times as many for a flag or a count


def fenced(program: Program) -> Program:
    """The same program of scalars, with each costly value that is used twice computed once."""
    uses = collections.Counter(i for x in program.operations for i in set(x.inputs))
    uses.update(set(program.outputs))
    found, work = replace(program, operations=[]), collections.Counter[int]()
    # From the first argument, as one from a constant would be moved out of the loop, and of sight.
    floats = (i for i in program.inputs if uses[i] and found.types[i].dtype.kind == "f")
    if (source := next(floats, None)) is None:
        return program
    (one,), real = found.include(_hidden_one, [source]), found.types[source].dtype
    for operation in program.operations:
        name = operation.primitive.name
        if name not in ELEMENTWISE - _NEVER_COPIED:
            found.operations.append(operation)
            continue
        (output,), like = operation.outputs, found.types[operation.outputs[0]]
        cost = sum(work[i] for i in set(operation.inputs)) + (20 if name in TRANSCENDENTAL else 1)
        if (
            uses[output] < 2
            or cost < _WORTH_KEEPING * (1 if like.dtype == real else 3)
            or like.shape
        ):
            found.operations.append(operation)
            work[output] = cost
            continue
        raw = found.new_value(like)
        found.operations.append(replace(operation, outputs=(raw,)))
        if like.dtype == real:
            found.operations.append(replace(operation_of(jax.lax.div, real), inputs=(raw, one)))
        else:
            found.include(_through_a_division, [raw, one])
        found.operations[-1] = replace(found.operations[-1], outputs=(output,))
    return found.pruned()


def _through_a_division(x: Any, one: Any) -> Any:
    if x.dtype == bool:
        return jax.lax.div(x.astype(one.dtype), one) > 0
    return jax.lax.div(x, one.astype(x.dtype))


def _hidden_one(x: Any) -> Any:
    kind = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x.ravel()[0] if x.ndim else x), kind)
    return ((bits | kind.type(1)) & kind.type(1)).astype(x.dtype)
