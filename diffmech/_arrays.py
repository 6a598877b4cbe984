"""An input's floating type, whether its value is known yet, and arrays to share with JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def is_concrete(*trees: PyTree[Any]) -> bool:
    """Whether every leaf has a value now, rather than being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_floats(tree: PyTree[Any]) -> PyTree[Array]:
    """Every leaf as an array of one floating type.

    That is the widest among the floating arrays, so float32 stays float32. Integers and Python
    numbers follow the others, and take JAX's default when alone.
    """
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    dtype = jnp.result_type(float, *(x for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)))
    return jax.tree.unflatten(jax.tree.structure(tree), [jnp.asarray(x, dtype) for x in leaves])


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros on a 64-byte boundary: JAX shares them on a CPU, and unused rows take no memory."""
    buffer = np.zeros(math.prod(shape) + 64, dtype)
    skip = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[skip : skip + math.prod(shape)].reshape(shape)


def safe_sqrt(x: Array) -> Array:
    """The root, with zero for its derivative at zero, and for a rounding error below it."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def norm(x: Array) -> Array:
    """Along the last axis, likewise."""
    return safe_sqrt(jnp.sum(x**2, axis=-1))
