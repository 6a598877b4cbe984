"""A function prepared for being called inside a compiled loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .._arrays import is_concrete
from ._program import Program, trace
from ._scalarise import scalarise


class Staged(eqx.Module):
    """An array-valued function of arrays that closes over no tracer.

    What it needs from outside is in `constants`, where a loop can see and differentiate it.
    """

    constants: tuple[Array, ...]
    call: Callable[..., list[Array]] = eqx.field(static=True)
    scalar: bool = eqx.field(static=True)
    """Whether it was small enough to be rewritten on scalars."""

    def __call__(self, *arguments: Array) -> Array:
        return self.call(*self.constants, *arguments)[0]


def stage(function: Callable[..., Array], *arguments: Any) -> Staged:
    """Trace `function` once, simplify it, and do now the work that needs no argument."""
    program = trace(function, *arguments)
    scalars = scalarise(program)
    program, constants = _hoist(scalars or program)
    return Staged(constants, jax.jit(program.run), scalar=scalars is not None)


def _hoist(program: Program) -> tuple[Program, tuple[Array, ...]]:
    """Run what depends on traced constants alone; its results become leading arguments."""
    varying = program.downstream(program.inputs)
    traced = program.downstream(i for i, x in program.constants.items() if not is_concrete(x))
    values, remaining = dict(program.constants), []
    for operation in program.operations:
        if varying.isdisjoint(operation.inputs) and not operation.has_effects:
            operation.apply(values)
            if traced.intersection(operation.inputs):
                continue
        remaining.append(operation)
    used = {i for operation in remaining for i in operation.inputs}.union(program.outputs)
    lifted = sorted(used & traced & values.keys())
    inner = replace(
        program,
        constants={i: x for i, x in program.constants.items() if i not in traced},
        operations=remaining,
        inputs=(*lifted, *program.inputs),
    )
    return inner.pruned(), tuple(values[i] for i in lifted)
