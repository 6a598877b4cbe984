"""A mechanical system given by its Lagrangian."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import is_concrete
from .._errors import InputError
from ._coordinates import as_arguments, flatten_state
from ._equations import Equations, Scalar
from ._linear import Matrix, Vector

StateFunction = Callable[[Any, Any, Any, Any], Any]
"""A function of `(t, q, v, args)`."""


class Lagrangian(eqx.Module):
    """The system whose motion obeys `d/dt ∂L/∂v - ∂L/∂q = Q`.

    `function(t, q, v, args)` returns the number `L`, and `force(t, q, v, args)` the generalised
    force `Q`, shaped like `q`. The coordinates `q` are any pytree, and the velocities `v` match
    them. `L` may depend on time, and need not be quadratic in `v`.
    """

    function: StateFunction
    force: StateFunction | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.function) or not (self.force is None or callable(self.force)):
            raise InputError(
                "The Lagrangian and the force must be functions of (t, q, v, args). "
                "Pass the function itself, not its value."
            )

    def __call__(self, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree = None) -> Scalar:
        """The value of `L`."""
        equations, *state = bind(self, t, q, v, args)
        return equations.lagrangian(*state)

    def momentum(self, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree = None) -> PyTree[Array]:
        """The generalised momentum `p = ∂L/∂v`, shaped like `q`."""
        equations, *state = bind(self, t, q, v, args)
        return equations.layout.unflatten(equations.momentum(*state))

    def energy(self, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree = None) -> Scalar:
        """The energy `p·v - L`: constant when `L` has no explicit time and there is no force."""
        equations, *state = bind(self, t, q, v, args)
        return equations.energy(*state)

    def mass_matrix(self, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree = None) -> Matrix:
        """The matrix `∂²L/∂v∂v`, in the order of `jax.flatten_util.ravel_pytree(q)`."""
        equations, *state = bind(self, t, q, v, args)
        return equations.mass_matrix(*state)

    def acceleration(
        self, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree = None
    ) -> PyTree[Array]:
        """The acceleration from the Euler-Lagrange equations, shaped like `q`.

        A singular mass matrix raises `InputError`; under `jit` or `vmap` it gives NaN.
        """
        equations, *state = bind(self, t, q, v, args)
        acceleration, regular = _acceleration(equations, *state)
        if is_concrete(regular) and not regular:
            raise equations.singular_error(*state)
        return equations.layout.unflatten(jnp.where(regular, acceleration, jnp.nan))


_acceleration = eqx.filter_jit(Equations.acceleration)


def bind(
    system: Lagrangian, t: ArrayLike, q: PyTree, v: PyTree, args: PyTree
) -> tuple[Equations, Scalar, Vector, Vector]:
    """The flat equations of `system` for coordinates like `q`, and the state in their terms."""
    if not isinstance(system, Lagrangian):
        raise InputError(
            f"Expected a system, but got {type(system).__name__}. "
            "Wrap the function L(t, q, v, args) as diffmech.Lagrangian(L)."
        )
    if jnp.ndim(t) != 0:
        raise InputError(
            f"The time must be one number, but has shape {jnp.shape(t)}. "
            "Use jax.vmap to evaluate many states at once."
        )
    layout, q, v = flatten_state(q, v)
    equations = Equations(system.function, system.force, layout, as_arguments(args))
    return equations, jnp.asarray(t, q.dtype), q, v
