"""`fit`: the parameters that make residuals smallest, and how well they are known."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree
from optimistix import RESULTS

from .._arrays import as_floats, is_concrete
from .._errors import InputError, SolveError
from ..mechanics._coordinates import as_arguments
from ._levenberg_marquardt import levenberg_marquardt
from ._linearised import Linearised, Vector, value_and_jacobian
from ._preconditioned import descend

_MESSAGES = (
    (RESULTS.successful, "The fit reached a minimum."),
    (
        RESULTS.singular,
        "The data do not determine every parameter: those with an infinite sigma are free. "
        "Hold them fixed, add data, or start where the residuals depend on them.",
    ),
    (
        RESULTS.nonfinite,
        "The residuals or their derivatives are NaN or infinite. Check the data, and start from "
        "parameters at which the model can be evaluated.",
    ),
    (
        RESULTS.nonlinear_max_steps_reached,
        "max_steps ran out before the minimum. Raise it or the learning rate, or start closer.",
    ),
)


class Fit(eqx.Module):
    """Fitted parameters. Matrices follow the order of `jax.flatten_util.ravel_pytree(params)`."""

    params: PyTree
    covariance: Float[Array, "n n"]
    """`(JᵀJ)⁻¹`: right when each residual is divided by its sigma. It is not rescaled by χ²."""
    sigmas: PyTree
    """The square roots of the covariance's diagonal, shaped like `params`."""
    residuals: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    result: RESULTS
    """One of `optimistix.RESULTS`."""
    steps: Int[Array, ""]

    @property
    def chi2(self) -> Float[Array, ""]:
        """The sum of the squared residuals."""
        return jnp.sum(self.residuals**2, axis=-1)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `params` are at a minimum that determines them all."""
        return jnp.asarray(self.result == RESULTS.successful)

    @property
    def message(self) -> str:
        """`result` in words, with the remedy for a failure."""
        for result, message in _MESSAGES:
            if self.result == result:
                return message
        return (
            "No step lowers the residuals, yet this is not a minimum. Check that they are smooth "
            "and computed precisely enough, or start closer."
        )


def fit(
    residuals: Callable[..., PyTree],
    params: PyTree,
    args: PyTree = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Fit:
    """Minimise the sum of squares of `residuals(params)`, or of `residuals(params, args)`.

    The result is differentiable in `args`, and in whatever `residuals` closes over.

    Args:
        residuals: Returns any pytree of misfits, each divided by its sigma.
        params: The starting guess: any pytree, whose numbers are all fitted.
        args: Data. New values of the same shapes reuse the compiled fit.
        optimizer: Any optax optimiser; by default, Levenberg-Marquardt. It sees the problem in
            units of the distance to the minimum, so learning rates near 0.1 suit Adam.
        max_steps: By default 500 for Levenberg-Marquardt and 100,000 for optax.
        throw: Whether a failure raises. Under `jit` and `vmap` it never does: see `Fit.ok`.

    Raises:
        SolveError: If no minimum is reached, or it leaves a parameter undetermined.
    """
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be an optax optimiser, but is {optimizer!r}. Write, for example, "
            "optimizer=optax.adam(0.1), or leave it out for Levenberg-Marquardt."
        )
    numbers, rest = split_numbers(params)
    if max_steps is None:
        max_steps = 500 if optimizer is None else 100_000
    found = _fit(residuals, numbers, rest, as_arguments(args), optimizer, jnp.int32(max_steps))
    if throw and is_concrete(found.result) and not found.ok:
        raise SolveError(f"{found.message} With throw=False, fit returns the best point it found.")
    return found


def split_numbers(params: PyTree) -> tuple[PyTree, PyTree]:
    """What is fitted, as floats, and all else."""
    numbers, rest = eqx.partition(params, _is_number)
    if not any(jnp.size(leaf) for leaf in jax.tree.leaves(numbers)):
        raise InputError("params holds no numbers. Give a starting guess for each parameter.")
    return as_floats(numbers), rest


def _is_number(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.number)


@eqx.filter_jit
def _fit(
    residuals: Callable, numbers: PyTree, rest: PyTree, args: PyTree, optimizer: Any, limit: Array
) -> Fit:
    start, unravel = ravel_pytree(numbers)

    def flat_residuals(x: Vector) -> Array:
        params = eqx.combine(unravel(x), rest)
        r = ravel_pytree(residuals(params) if args is None else residuals(params, args))[0]
        if r.size == 0 or jnp.iscomplexobj(r):
            raise InputError(
                "residuals must return real numbers. Return one misfit for each measurement, "
                "with real and imaginary parts apart."
            )
        return r.astype(x.dtype)

    closed = eqx.filter_closure_convert(flat_residuals, start)
    x, r, jacobian, covariance, (result, steps) = _minimum(
        closed, start, limit, optimizer=optimizer
    )
    sigmas = unravel(jnp.sqrt(jnp.diagonal(covariance)))
    return Fit(eqx.combine(unravel(x), rest), covariance, sigmas, r, jacobian, result, steps)


@eqx.filter_custom_jvp
def _minimum(residuals: Any, start: Vector, limit: Array, *, optimizer: Any) -> tuple:
    search = levenberg_marquardt if optimizer is None else functools.partial(descend, optimizer)
    point, steps = search(residuals, start, limit)
    point = Linearised.of(point.x, point.r, point.jacobian)
    verdict = jax.tree.map(jnp.asarray, point.verdict(start, steps >= limit))
    return point.x, point.r, point.jacobian, point.covariance(), (verdict, steps)


@_minimum.def_jvp
def _minimum_jvp(primals: tuple, tangents: tuple, *, optimizer: Any) -> tuple[tuple, tuple]:
    """The implicit function theorem, applied to the vanishing gradient `Jᵀr`."""
    residuals, d_residuals = primals[0], tangents[0]
    x, _, jacobian, covariance, status = out = _minimum(*primals, optimizer=optimizer)

    def gradient(residuals: Any, x: Vector) -> Vector:
        r, jacobian = value_and_jacobian(residuals, x)
        return r @ jacobian

    _, push = eqx.filter_jvp(lambda f: gradient(f, x), (residuals,), (d_residuals,))
    _, hessian = value_and_jacobian(lambda x: gradient(residuals, x), x)
    dx = jnp.zeros_like(x) if push is None else -jnp.linalg.solve(hessian, push)
    _, moved = eqx.filter_jvp(value_and_jacobian, (residuals, x), (d_residuals, dx))
    dr, d_jacobian = moved[0], jnp.zeros_like(jacobian) if moved[1] is None else moved[1]
    half = (jacobian @ covariance).T @ (d_jacobian @ covariance)
    return out, (dx, dr, d_jacobian, -half - half.T, jax.tree.map(lambda _: None, status))
