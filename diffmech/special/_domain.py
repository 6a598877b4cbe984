"""What the elementwise functions do with their arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import finite_arrays, require
from .._harmless import harmless


@harmless
def evaluate(function: Callable, allowed: Callable[..., Array], rule: str, **arguments: Any) -> Any:
    """`function` of the broadcast arguments. Where not `allowed`, an error; or NaN if traced."""
    value, inside = _compiled(function, allowed, *finite_arrays(**arguments))
    require(inside, f"An argument is outside the function's domain. Give {rule}.")
    return value


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable, allowed: Callable, *arrays: Array) -> tuple[Any, Array]:
    given = jnp.broadcast_arrays(*arrays)
    inside = allowed(*given)
    return jax.tree.map(lambda x: x * jnp.where(inside, 1, jnp.nan), function(*given)), inside
