"""A function prepared for being called inside a compiled loop."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ._program import Program, trace

STAGED = "diffmech_staged"
"""The name of the call in a traced program."""


class Staged(eqx.Module):
    """An array-valued function of arrays that closes over no tracer.

    What it needs from outside is in `constants`, where a loop can see and differentiate it.
    """

    constants: tuple[Array, ...]
    call: Callable[..., list[Array]] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        return self.call(*self.constants, *arguments)[0]


def stage(function: Callable[..., Any], *arguments: Any) -> Staged:
    """Trace `function` once, and do now the work that needs no argument."""
    program, constants = _hoist(trace(function, *arguments))

    def call(*arguments: Any) -> list[Array]:
        return program.run(*arguments)

    call.__name__ = STAGED
    return Staged(constants, jax.jit(call))


class StagedTree(eqx.Module):
    """`Staged`, for a function of pytrees. Of its result, what is not an array is kept as it is."""

    staged: Staged
    structure: Any = eqx.field(static=True)
    others: tuple[Any, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        arrays = self.staged.call(*self.staged.constants, *jax.tree.leaves(arguments))
        return Packing(self.structure, self.others).unpack(arrays)


def stage_tree(function: Callable[..., Any], *arguments: Any) -> StagedTree:
    packing = Packing()
    staged = stage(lambda *xs: packing.pack(function(*xs)), *arguments)
    return StagedTree(staged, packing.structure, packing.others)


@dataclass
class Packing:
    """Takes a pytree through a trace, which lets only its arrays pass."""

    structure: Any = None
    others: tuple[Any, ...] = ()
    """The leaves, with `None` in place of each array."""

    def pack(self, tree: Any) -> list[Array]:
        leaves, self.structure = jax.tree.flatten(tree)
        self.others = tuple(None if eqx.is_array(x) else x for x in leaves)
        return [x for x in leaves if eqx.is_array(x)]

    def unpack(self, arrays: Iterable[Array]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.others])


def _hoist(program: Program) -> tuple[Program, tuple[Array, ...]]:
    """Run what depends on traced constants alone; its results become leading arguments."""
    varying = program.downstream(program.inputs)
    traced = program.traced()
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
