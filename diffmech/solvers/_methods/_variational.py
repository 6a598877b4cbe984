"""Integrators that make a Galerkin approximation of the action stationary."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._compiler import Staged, stage
from ..._errors import InputError
from ...mechanics._equations import Equations
from ...mechanics._newton import newton
from ...mechanics._system import AbstractEquations, Scalar
from ._collocation import combine, gauss
from ._fixed_point import fixed_point
from ._legendre import Legendre
from ._term import AbstractMechanicalSolver, State, halves, outcome, require_order, speed_scale

_LARGEST_NEWTON = 32  # unknowns; beyond, iterating costs less than factorising


class _Pieces(NamedTuple):
    legendre: Legendre
    divide: Staged  # by the mass matrix


@final
class Variational(AbstractMechanicalSolver):
    """A variational integrator of order 2, 4, 6 or 8, for any Lagrangian, at a fixed step.

    Within a step the path is a polynomial of degree `order / 2`, and its action, with the virtual
    work of any force, is summed at as many Gauss points (Marsden and West 2001). Making that
    stationary gives a symplectic step that conserves the momentum of each linear symmetry. For a
    Hamiltonian the action is that in phase space. Order 2 is the implicit midpoint rule.
    """

    _order: int = eqx.field(static=True)

    def __init__(self, order: int = 4) -> None:
        self._order = require_order(self, order)

    def order(self, terms: Any) -> int:
        return self._order

    def prepare(self, equations: AbstractEquations, t: Scalar, y: State) -> Any:
        if equations.constrained:
            raise InputError(
                "Variational takes no constraints. For holonomic ones use "
                f"diffmech.solvers.Rattle(order={self._order}); for others, the default solver."
            )
        if not isinstance(equations, Equations):
            return ()
        q, v = halves(y)
        divide = stage(lambda t, q, v, f: equations.inverse_mass(t, q, v)[0](f), t, q, v, v)
        return _Pieces(Legendre.of(equations, t, y), divide)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        term, t0, t1 = self.unwrap(terms, y0, t0, t1)
        rule, h = gauss(self._order // 2), t1 - t0
        times = t0 + h * rule.nodes.astype(y0.dtype)

        def reached(start: Array, rates: Array) -> Array:
            return start[None] + h * combine(rule.integrals, rates)

        if not term.pieces:
            rates, found = _solve(
                lambda rates: rates - jax.vmap(term.field)(times, reached(y0, rates)),
                lambda excess: excess,
                jnp.tile(term.field(t0, y0), (len(times), 1)),
                speed_scale(y0, h),
            )
            return outcome(y0, y0 + h * combine(rule.weights, rates), found)

        (legendre, divide), (q, v) = term.pieces, halves(y0)
        p = legendre.momentum(t0, q, v)

        def pushes_and_momenta(velocities: Array) -> tuple[Array, Array]:
            return halves(jax.vmap(legendre.slopes)(times, reached(q, velocities), velocities))

        def variation(velocities: Array) -> Array:
            """The discrete Euler-Lagrange equations, recombined so as to be regular at h = 0."""
            pushes, momenta = pushes_and_momenta(velocities)
            return momenta - reached(p, pushes)

        velocities, found = _solve(
            variation,
            jax.vmap(lambda excess: divide(t0, q, v, excess)),
            jnp.tile(v, (len(times), 1)),
            speed_scale(q, h),
        )
        q1 = q + h * combine(rule.weights, velocities)
        p1 = p + h * combine(rule.weights, pushes_and_momenta(velocities)[0])
        v1 = legendre.velocity(t1, q1, p1, velocities[-1])
        return outcome(y0, jnp.append(q1, v1), found)


def _solve(residual: Any, precondition: Any, guess: Array, scale: Array) -> tuple[Array, Array]:
    if guess.size > _LARGEST_NEWTON:
        return fixed_point(lambda x: x - precondition(residual(x)), guess, scale)
    x, found = newton(lambda x: residual(x.reshape(guess.shape)).ravel(), guess.ravel(), scale)
    return x.reshape(guess.shape), found
