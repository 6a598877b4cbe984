"""Iterating a contraction to rounding error, with derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_MOST_ITERATIONS = 100


def fixed_point(
    update: Callable[[Array], Array], guess: Array, scale: Any = 0.0
) -> tuple[Array, Bool[Array, ""]]:
    """The `x` with `update(x) = x`, and whether it was reached. No matrix is ever formed.

    Rounding error is judged against the size of `x`, or against `scale` if that is larger.
    """

    def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
        def solve(matrix: Callable[[Array], Array], value: Array) -> Array:
            return _iterate(lambda x: matrix(x) - value, value, 0.0)[0]

        return jax.lax.custom_linear_solve(linear, value, solve, solve)

    x, found = jax.lax.custom_root(
        lambda x: x - update(x),
        guess,
        lambda excess, guess: _iterate(excess, guess, jax.lax.stop_gradient(scale)),
        solve_linear,
        has_aux=True,
    )
    return x, found > 0


def _iterate(excess: Callable[[Array], Array], x: Array, scale: Any) -> tuple[Array, Array]:
    """Goes on until the change stops falling: a tolerance would leave a bias, and so a drift."""
    eps = jnp.finfo(x.dtype).eps

    def once(carry: Any) -> Any:
        x, before, _, count = carry
        change = excess(x)
        size = jnp.max(abs(change))
        small = size <= eps ** (2 / 3) * jnp.maximum(jnp.max(abs(x)), scale)
        return x - change, size, (size == 0) | (small & (size >= before)), count + 1

    x, _, settled, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MOST_ITERATIONS) & ~jnp.isnan(carry[1]),
        once,
        (x, jnp.full((), jnp.inf, x.dtype), jnp.bool_(False), jnp.int32(0)),
    )
    return x, settled.astype(x.dtype)
