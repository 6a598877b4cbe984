"""The Euler-Lagrange equations on flat vectors: `M(t, q, v) a = f(t, q, v) + Aᵀλ`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .._compiler import first_dependence, trace
from .._errors import InputError
from ._constraints import REDUNDANT_REMEDY, Normals, is_negligible
from ._coordinates import Layout
from ._linear import Matrix, Vector, is_regular, null_names, solve
from ._roles import Replace, Role
from ._system import AbstractEquations, Scalar, StateFunction

SINGULAR_REMEDY = (
    "Give every coordinate a kinetic term, remove redundant coordinates, and stay away from "
    "points where the coordinates break down, such as r = 0 in polar coordinates."
)


_PROJECTIONS = 3  # each squares the error of the one before


class Equations(AbstractEquations):
    """A user's Lagrangian, force and constraints."""

    layout: Layout
    args: PyTree[Any]
    function: StateFunction
    generalised_force: StateFunction | None
    holonomic: Callable[[Any, Any, Any], Any] | None
    nonholonomic: StateFunction | None

    def map_functions(self, replace: Replace) -> "Equations":
        force, holonomic, nonholonomic = self.generalised_force, self.holonomic, self.nonholonomic
        return Equations(
            self.layout,
            self.stored_args,
            replace(Role.ACTION, self.function),
            None if force is None else replace(Role.FORCE, force),
            None if holonomic is None else replace(Role.HOLONOMIC, holonomic),
            None if nonholonomic is None else replace(Role.NONHOLONOMIC, nonholonomic),
        )

    def lagrangian(self, t: Scalar, q: Vector, v: Vector) -> Scalar:
        return self.number("The Lagrangian", self.function, t, q, v)

    def force(self, t: Scalar, q: Vector, v: Vector) -> Vector:
        return self.vector("the force", self.generalised_force, t, q, v)

    def momentum(self, t: Scalar, q: Vector, v: Vector) -> Vector:
        return jax.grad(self.lagrangian, 2)(t, q, v)

    def push_and_momentum(self, t: Scalar, q: Vector, v: Vector) -> tuple[Vector, Vector]:
        """`∂L/∂q + Q`, which is the rate of the momentum, and the momentum."""
        pull, momentum = jax.grad(self.lagrangian, (1, 2))(t, q, v)
        return pull + self.force(t, q, v), momentum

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

    @property
    def constrained(self) -> bool:
        return self.holonomic is not None or self.nonholonomic is not None

    def constraints(self, t: Scalar, q: Vector, v: Vector) -> tuple[Any, Any]:
        """The holonomic and the non-holonomic values, as the user's pytrees."""
        return (
            self.holonomic and self.holonomic(t, self.layout.unflatten(q), self.args),
            self.nonholonomic and self.call(self.nonholonomic, t, q, v),
        )

    def gaps(self, t: Scalar, q: Vector) -> Vector:
        """The holonomic constraints."""
        return ravel_pytree(self.constraints(t, q, q)[0])[0].astype(q.dtype)

    def slips(self, t: Scalar, q: Vector, v: Vector) -> Vector:
        """All constraints on the velocity: the rates of the holonomic ones, then the others."""
        _, rates = jax.jvp(self.gaps, (t, q), (jnp.ones_like(t), v))
        return jnp.append(rates, ravel_pytree(self.constraints(t, q, v)[1])[0].astype(q.dtype))

    def normals(self, t: Scalar, q: Vector, v: Vector) -> Normals:
        return Normals.of(lambda v: self.slips(t, q, v), v, self.inverse_mass(t, q, v)[0])

    def dynamics(self, t: Scalar, q: Vector, v: Vector) -> tuple[Vector, Vector, Vector]:
        """The acceleration, the multipliers, and the force that the constraints exert."""
        free = self.inverse_mass(t, q, v)[0](self.drive(t, q, v))
        if not self.constrained:
            return free, free[:0], jnp.zeros_like(free)
        normals = self.normals(t, q, v)
        _, excess = jax.jvp(self.slips, (t, q, v), (jnp.ones_like(t), v, free))
        multipliers, correction = normals.cancel(excess)
        return free + correction, multipliers, multipliers @ normals.rows

    def rates(self, t: Scalar, q: Vector, v: Vector) -> tuple[Vector, Vector]:
        return v, self.dynamics(t, q, v)[0]

    def is_regular(self, t: Scalar, q: Vector, v: Vector) -> Bool[Array, ""]:
        regular = self.inverse_mass(t, q, v)[1]
        return regular & self.normals(t, q, v).independent() if self.constrained else regular

    def project(
        self, t: Scalar, q: Vector, v: Vector, passes: int = _PROJECTIONS
    ) -> tuple[Vector, Vector]:
        """Newton's method along the constraints' forces: nearest in the metric of the masses."""

        def once(_: int, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            q, v = state
            if self.holonomic is not None:
                normals = Normals.of(lambda q: self.gaps(t, q), q, self.inverse_mass(t, q, v)[0])
                q = q + normals.cancel(self.gaps(t, q))[1]
            return q, v + self.normals(t, q, v).cancel(self.slips(t, q, v))[1]

        return jax.lax.fori_loop(0, passes, once, (q, v)) if self.constrained else (q, v)

    def start_error(self, t: Scalar, q: Vector, v: Vector) -> InputError:
        return jax.tree.map(_value, self)._diagnose(*map(_value, (t, q, v)))

    def _diagnose(self, t: Scalar, q: Vector, v: Vector) -> InputError:
        if not self.inverse_mass(t, q, v)[1]:
            involved = null_names(_value(self.mass_matrix(t, q, v)), self.layout.names("v"))
            return InputError(
                f"The mass matrix is singular at t = {t:g}: a motion in {involved} has no "
                f"inertia. {SINGULAR_REMEDY}"
            )
        holonomic, nonholonomic = map(Layout.of, self.constraints(t, q, v))
        names = holonomic.names("holonomic") + nonholonomic.names("nonholonomic")
        if not (normals := self.normals(t, q, v)).independent():
            return InputError(
                f"The constraints are redundant at t = {t:g}, in "
                f"{null_names(_value(normals.coupling), names)}. {REDUNDANT_REMEDY}"
            )
        values, count = _value(self.gaps(t, q)), len(holonomic.names(""))
        if is_negligible(self.project(t, q, v)[0] - q, q):
            values = _value(self.slips(t, q, v))
            names = [f"the rate of {name}" for name in names[:count]] + names[count:]
        worst = int(np.abs(values).argmax())
        return InputError(
            f"The starting state breaks a constraint: {names[worst]} is {values[worst]:.3g}, not "
            "0. Correct it, or get the nearest allowed state from system.project(t, q, v, args)."
        )


def _value(x: Any) -> Any:
    """Under `grad`, the number behind a tracer."""
    return jax.lax.stop_gradient(x) if eqx.is_array(x) else x
