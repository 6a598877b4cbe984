"""States of rest, and the small motions about them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PyTree

from .._arrays import as_floats, is_concrete
from .._errors import InputError
from ._equations import Equations
from ._lagrangian import Lagrangian, checked, require_lagrangian
from ._linear import Vector
from ._newton import gauss_newton
from ._system import Scalar, bind


def equilibrium(
    system: Lagrangian, guess: PyTree, args: PyTree = None, *, t: ArrayLike = 0.0
) -> PyTree[Array]:
    """A place near `guess` at which the system can stay at rest, whether stably or not.

    Coordinates on which nothing depends keep their guess. Raises `SolveError` if none is found;
    under `jit` or `vmap` that gives NaN.
    """
    equations, t, q = _at_rest(system, "equilibrium", t, guess, args)
    q, found = _balance(equations, t, q)
    advice = "No equilibrium was found from this guess. Start closer to one."
    return equations.layout.unflatten(checked(q, found, advice))


@eqx.filter_jit
def _balance(equations: Equations, t: Scalar, guess: Vector) -> tuple[Vector, Bool[Array, ""]]:
    rest = jnp.zeros_like(guess)

    def imbalance(q: Vector) -> Vector:
        return jnp.append(equations.dynamics(t, q, rest)[0] / stiffness, equations.gaps(t, q))

    # In units of the fastest mode, so that forces and constraints weigh alike.
    guess = equations.project(t, guess, rest, 10)[0]
    slope = jnp.max(abs(jax.jacfwd(lambda q: equations.dynamics(t, q, rest)[0])(guess)))
    stiffness = jax.lax.stop_gradient(jnp.where(slope > 0, slope, 1))
    return gauss_newton(imbalance, guess, 0.0)


class Modes(eqx.Module):
    """Small motions `shape exp((growth_rate + i frequency) t)`, one for each degree of freedom."""

    frequencies: Float[Array, " modes"]
    """Angular, in rising order."""
    growth_rates: Float[Array, " modes"]
    shapes: PyTree[Complex[Array, "modes ..."]]
    """Shaped like `q` after the axis of modes, with a largest entry of 1. Not differentiable."""
    exponents: Complex[Array, " exponents"]
    """All eigenvalues of the linearised motion, with their conjugates and decaying partners."""

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether nothing grows exponentially, beyond the error of the eigenvalues."""
        noise = 8 * jnp.finfo(self.exponents.dtype).eps ** 0.5 * jnp.max(abs(self.exponents), -1)
        return jnp.max(self.exponents.real, -1) <= noise


def normal_modes(
    system: Lagrangian, q: PyTree, args: PyTree = None, *, t: ArrayLike = 0.0
) -> Modes:
    """The modes about the equilibrium `q`, with gyroscopic terms, damping and constraints."""
    equations, t, q = _at_rest(system, "normal_modes", t, q, args)
    modes, regular, at_rest = _modes(equations, t, q)
    if is_concrete(regular, at_rest):
        if not regular:
            raise equations.start_error(t, q, 0 * q)
        if not at_rest:
            raise InputError("q is not an equilibrium. Find one with mechanics.equilibrium.")
    return modes


@eqx.filter_jit
def _modes(equations: Equations, t: Scalar, q: Vector) -> tuple[Modes, Array, Array]:
    n, y = len(q), jnp.append(q, 0 * q)
    matrix, rates = jax.jacfwd(
        lambda y: (jnp.append(*equations.rates(t, y[:n], y[n:])),) * 2, has_aux=True
    )(y)
    slack = 1e-6 * (1 + jnp.max(abs(q)))
    at_rest = jnp.max(abs(rates)) <= slack * jnp.max(abs(matrix[n:, :n]))
    basis, count = jnp.eye(2 * n, dtype=q.dtype), n
    if equations.constrained:
        basis, count = _tangent_basis(equations, t, y), n - len(equations.slips(t, q, q))
        matrix = jnp.linalg.solve(basis.T @ basis, basis.T @ matrix @ basis)
        at_rest &= jnp.max(abs(equations.project(t, q, 0 * q)[0] - q)) <= slack
    values, vectors = jnp.linalg.eig(jax.lax.stop_gradient(matrix))
    exponents = jnp.linalg.eigvals(matrix) * jnp.where(
        at_rest, 1, jnp.nan
    )  # these have derivatives
    chosen, same = (jnp.lexsort((x.real, x.imag))[len(x) - count :] for x in (exponents, values))
    shapes = (jax.lax.stop_gradient(basis) @ vectors[:, same])[:n].T
    shapes /= jnp.take_along_axis(shapes, abs(shapes).argmax(axis=1)[:, None], axis=1)
    modes = Modes(
        exponents.imag[chosen],
        exponents.real[chosen],
        equations.layout.unflatten(shapes),
        exponents,
    )
    return modes, equations.is_regular(t, q, 0 * q), at_rest


def _tangent_basis(equations: Equations, t: Scalar, y: Vector) -> Float[Array, "full free"]:
    """Columns that span the states allowed by the constraints, varying smoothly with them."""
    n = len(y) // 2
    normals = jax.jacfwd(
        lambda y: jnp.append(equations.gaps(t, y[:n]), equations.slips(t, y[:n], y[n:]))
    )(y)
    fixed = jnp.linalg.svd(jax.lax.stop_gradient(normals))[2][len(normals) :].T
    return fixed - normals.T @ jnp.linalg.solve(normals @ normals.T, normals @ fixed)


def _at_rest(
    system: Any, name: str, t: ArrayLike, q: PyTree, args: PyTree
) -> tuple[Equations, Scalar, Vector]:
    require_lagrangian(system, name, constraints=True)
    q = as_floats(q)
    return bind(system, t, q, q, args)[:3]
