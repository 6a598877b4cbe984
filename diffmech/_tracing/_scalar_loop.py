"""A small loop rewritten on scalars.

Under `vmap` each scalar becomes a row of lanes, so the batch axis is last and every operation is a
vector instruction.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._fences import fenced
from ._program import trace
from ._scalarise import scalarise
from ._sines import with_plain_sines
from ._staged import hoist

_LARGEST_CARRY = 160
_MOST_OPERATIONS = 20_000


def scalar_loop(
    going: Callable[[Any], Any], body: Callable[[Any], Any], like: Any
) -> Callable[[Any], Any] | None:
    """`jax.lax.while_loop` as a function of its start, or `None` if it is large or holds a loop.

    It cannot be differentiated. Sines are those of `sine_and_cosine`.
    """
    leaves, structure = jax.tree.flatten(like)
    if sum(map(np.size, leaves)) > _LARGEST_CARRY or not all(map(np.size, leaves)):
        return None

    def split(tree: Any) -> list[Any]:
        return [y for x in jax.tree.leaves(tree) for y in (jnp.ravel(x) if jnp.ndim(x) else [x])]

    def join(scalars: Any) -> Any:
        rest = iter(scalars)
        parts = ([next(rest) for _ in range(np.size(x))] for x in leaves)
        pairs = zip(parts, map(np.shape, leaves), strict=True)
        return jax.tree.unflatten(
            structure, [jnp.stack(x).reshape(s) if s else x[0] for x, s in pairs]
        )

    types = [jax.ShapeDtypeStruct((), x.dtype) for x in leaves for _ in range(np.size(x))]
    whole = trace(lambda *x: split(body(join(x))), *types, final=True)
    nested = any(x.primitive.name in ("scan", "while") for x in whole.operations)
    program = None if nested else scalarise(whole, _MOST_OPERATIONS, tables=True)
    if program is None:
        return None
    program, constants = hoist(program)
    varying, fixed = program.inputs[len(constants) :], program.inputs[: len(constants)]
    program = fenced(with_plain_sines(replace(program, inputs=varying + fixed)).pruned())

    def loop(start: Any) -> Any:
        scalars = [jnp.asarray(x, y.dtype) for x, y in zip(split(start), types, strict=True)]
        return join(
            jax.lax.while_loop(
                lambda x: going(join(x)), lambda x: program.run(*x, *constants), scalars
            )
        )

    return loop
