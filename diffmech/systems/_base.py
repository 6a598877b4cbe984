"""What the ready-made systems share."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import finite_arrays
from .._errors import InputError
from ..mechanics import Lagrangian

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]

_Lagrangian: Any = Lagrangian  # type checkers would not let a method stand for a field


class AbstractLagrangian(_Lagrangian):
    """A `Lagrangian` whose `function`, and any `force` or constraints, are its own methods.

    Its fields are then its parameters, and can be batched, differentiated and fitted.
    """

    function: ClassVar[Any]
    force: ClassVar[Any] = None
    holonomic: ClassVar[Any] = None
    nonholonomic: ClassVar[Any] = None


def shaped(name: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    """Finite numbers in one of these shapes."""
    (array,) = finite_arrays(**{name: value})
    return require_shape(name, array, *shapes)


def require_shape(name: str, array: Any, *shapes: tuple[int, ...]) -> Array:
    if getattr(array, "shape", None) not in shapes:
        found = getattr(array, "shape", type(array).__name__)
        raise InputError(
            f"{name} must be one array of shape {' or '.join(map(str, shapes))}, not {found}. "
            "Give it as a jnp.array, and use jax.vmap for many."
        )
    return array


def elapsed(ts: Any) -> Vector:
    """The times since the first, at which `integrate` also takes the state to be given."""
    (ts,) = finite_arrays(ts=ts)
    if ts.ndim != 1 or len(ts) == 0:
        raise InputError(f"ts must be a list of times, but has shape {ts.shape}. Give [0, T].")
    return ts - ts[0]


def safe_sqrt(x: Array) -> Array:
    """The root, with zero for its derivative at zero, and for a rounding error below it."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def norm(x: Array) -> Scalar:
    return safe_sqrt(jnp.sum(x**2))


def smooth_at_limits(solution: Callable[..., tuple[Any, Array]]) -> Callable[..., Any]:
    """Compile a closed form `solution(start, *rest) -> (motion, step)`, and mend its derivatives.

    In a limit such as a steady rotation the phase is undefined, so the formula has no derivative
    although the motion has. There `step` is not zero, and the derivative is taken at `start +
    step`.
    """

    @jax.custom_jvp
    def motion(start: Array, *rest: Any) -> Any:
        return solution(start, *rest)[0]

    @motion.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        step = solution(*jax.lax.stop_gradient(primals))[1]
        moved = primals[0] + step, *primals[1:]
        return motion(*primals), jax.jvp(lambda *x: solution(*x)[0], moved, tangents)[1]

    return jax.jit(motion)


def oblique(length: Scalar) -> Vector:
    """A step in a direction that no symmetry favours."""
    return length * np.array([0.83, 0.47, 0.31], length.dtype)
