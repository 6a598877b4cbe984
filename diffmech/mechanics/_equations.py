"""The Euler-Lagrange equations on flat vectors: `M(t, q, v) a = f(t, q, v)`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._errors import InputError
from .._tracing import first_dependence, trace
from ._coordinates import Layout
from ._linear import Matrix, Vector, equilibrated, is_regular, solve

Scalar = Float[Array, ""]

SINGULAR_REMEDY = (
    "Give every coordinate a kinetic term, remove redundant coordinates, and stay away from "
    "points where the coordinates break down, such as r = 0 in polar coordinates."
)


class Equations(eqx.Module):
    """A user's Lagrangian and force, bound to their `args` and to a layout of coordinates."""

    function: Callable[..., Any]
    generalised_force: Callable[..., Any] | None
    layout: Layout
    args: PyTree[Any]

    def call(self, function: Callable[..., Any], t: Scalar, q: Vector, v: Vector) -> Any:
        """Any user's function of `(t, q, v, args)`, at a flat state."""
        return function(t, self.layout.unflatten(q), self.layout.unflatten(v), self.args)

    def lagrangian(self, t: Scalar, q: Vector, v: Vector) -> Scalar:
        value = self.call(self.function, t, q, v)
        if not eqx.is_array_like(value) or jnp.size(value) != 1 or jnp.iscomplexobj(value):
            found = f"shape {value.shape} of {value.dtype}" if eqx.is_array(value) else repr(value)
            raise InputError(
                f"The Lagrangian must return one real number, but returned {found}. "
                "Return the sum over the coordinates, for example with jnp.sum."
            )
        return jnp.asarray(value, q.dtype).reshape(())

    def force(self, t: Scalar, q: Vector, v: Vector) -> Vector:
        if self.generalised_force is None:
            return jnp.zeros_like(q)
        value = self.call(self.generalised_force, t, q, v)
        return self.layout.flatten(value, "the force").astype(q.dtype)

    def momentum(self, t: Scalar, q: Vector, v: Vector) -> Vector:
        return jax.grad(self.lagrangian, 2)(t, q, v)

    def energy(self, t: Scalar, q: Vector, v: Vector) -> Scalar:
        value, momentum = jax.value_and_grad(self.lagrangian, 2)(t, q, v)
        return jnp.sum(momentum * v) - value

    def mass_times(self, u: Vector, t: Scalar, q: Vector, v: Vector) -> Vector:
        return jax.jvp(lambda v: self.momentum(t, q, v), (v,), (u,))[1]

    def mass_matrix(self, t: Scalar, q: Vector, v: Vector) -> Matrix:
        basis = jnp.eye(len(v), dtype=v.dtype)
        return jax.vmap(lambda u: self.mass_times(u, t, q, v))(basis)

    def drive(self, t: Scalar, q: Vector, v: Vector) -> Vector:
        """The right side `∂L/∂q - (∂p/∂q) v - ∂p/∂t + Q`."""
        (pull, _), (_, drift) = jax.jvp(
            lambda t, q: jax.grad(self.lagrangian, (1, 2))(t, q, v), (t, q), (jnp.ones_like(t), v)
        )
        return pull - drift + self.force(t, q, v)

    def inverse_mass(
        self, t: Scalar, q: Vector, v: Vector
    ) -> tuple[Callable[[Vector], Vector], Bool[Array, ""]]:
        """The map `f -> M⁻¹ f`, using what structure `M` has, and whether `M` is regular."""
        product = trace(self.mass_times, v, t, q, v)
        first = first_dependence(product)
        if (first == len(v)).any():
            absent = [self.layout.names("v")[i] for i in np.flatnonzero(first == len(v))[:6]]
            raise InputError(
                "The mass matrix is singular: the Lagrangian is at most linear in "
                f"{', '.join(absent)}. {SINGULAR_REMEDY}"
            )
        if (first >= np.arange(len(v))).all():  # symmetric and triangular, hence diagonal
            (masses,) = product.run(jnp.ones_like(v), t, q, v)
            inverse = 1 / masses
            return (lambda f: inverse * f), jnp.all(masses != 0)
        matrix = jax.vmap(lambda u: product.run(u, t, q, v)[0])(jnp.eye(len(v), dtype=v.dtype))
        if len(v) > 2 and not product.depends_on(1, 2, 3):  # inverted once, outside any loop
            inverse = jnp.linalg.inv(matrix)
            return (lambda f: inverse @ f), is_regular(matrix)
        return (lambda f: solve(matrix, f)), is_regular(matrix)

    def acceleration(self, t: Scalar, q: Vector, v: Vector) -> tuple[Vector, Bool[Array, ""]]:
        """The acceleration, and whether the mass matrix is regular so that it means anything."""
        divide, regular = self.inverse_mass(t, q, v)
        return divide(self.drive(t, q, v)), regular

    def singular_error(self, t: Scalar, q: Vector, v: Vector) -> InputError:
        """The error for a state with a singular mass matrix, naming the velocities involved."""
        values, vectors = np.linalg.eigh(equilibrated(self.mass_matrix(t, q, v)))
        null = np.abs(vectors[:, np.abs(values).argmin()])
        involved = [self.layout.names("v")[i] for i in np.flatnonzero(null > 1e-3)[:6]]
        return InputError(
            f"The mass matrix is singular at t = {float(t):g}: a motion in {', '.join(involved)} "
            f"has no inertia. {SINGULAR_REMEDY}"
        )
