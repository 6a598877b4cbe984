"""Taylor's method, with the coefficients taken from the traced equations (Jorba and Zou 2005)."""

import functools
from typing import Any, final

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._errors import InputError
from .._tracing import (
    NotAnalyticError,
    Program,
    Series,
    Staged,
    as_arithmetic,
    expand,
    stage,
    times,
)
from ..mechanics._system import AbstractEquations, Scalar
from ._term import AbstractMechanicalSolver, State, halves

_MOST_OPERATIONS = 12_000
_MOST_DEFECT = 30  # tolerances; a series that converges as its last terms say stays well below


@final
class Taylor(AbstractMechanicalSolver, diffrax.AbstractAdaptiveSolver):
    """The power series of the motion, to `order`. Each step is as long as its last terms allow.

    The order is by default 12, or 16 where it costs few products, or 7 in float32.

    It needs a small system of arithmetic, powers, exponentials, logarithms and circular functions,
    with no branch. For any other, `integrate` takes the steps of `diffrax.Dopri8` instead. So it
    does for derivatives, unless the step is fixed.
    """

    _order: int | None = eqx.field(static=True)

    def __init__(self, order: int | None = None) -> None:
        if order is not None and (not isinstance(order, int) or not 3 <= order <= 30):
            raise InputError(f"Taylor has an order from 3 to 30, not {order!r}.")
        self._order = order

    def order(self, terms: Any) -> int:
        return self._order or 12

    def prepare(self, equations: AbstractEquations, t: Scalar, y: State) -> Staged | None:
        """`(t0, t1, y, rtol, atol) ->` a vector to `unpack`."""

        def field(t: Scalar, *y: Scalar) -> list[Scalar]:
            return list(jnp.append(*equations.rates(t, *halves(jnp.stack(y)))))

        program = as_arithmetic(field, t, *[t] * len(y)) if len(y) <= 64 else None
        if program is None:
            return None
        cost = _cost(program)
        order = self._order or (7 if y.dtype != jnp.float64 else 16 if cost <= 6 else 12)
        if cost * order**2 > _MOST_OPERATIONS:
            return None
        try:
            return stage(functools.partial(_step, program, order), t, t, y, t, t, most=10**5)
        except NotAnalyticError:
            return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        term, t0, t1 = self.unwrap(terms, y0, t0, t1)
        unlimited = jnp.zeros_like(t0), jnp.full_like(t0, jnp.inf)
        y1, error, _, _ = unpack(term.pieces(t0, t1, y0, *unlimited))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def unpack(found: Array) -> tuple[State, State, Scalar, Bool[Array, ""]]:
    """The state, its error, the time reached, and whether the equations bear the series out."""
    return *halves(found[:-2]), found[-2], ~(found[-1] > _MOST_DEFECT)


def _cost(program: Program) -> int:
    """How many convolutions each order takes, about."""
    varying, linear = (
        program.downstream(program.inputs),
        ("add", "add_any", "sub", "neg", "select_n"),
    )
    return sum(
        x.primitive.name not in linear and varying.issuperset(x.inputs) for x in program.operations
    )


def _step(
    field: Program, order: int, t0: Scalar, t1: Scalar, y: State, rtol: Scalar, atol: Scalar
) -> Array:
    # The series is in the share of the step, so that no units make its coefficients overflow.
    span = lax.stop_gradient(t1 - t0)
    unit = jnp.where(abs(span) < jnp.finfo(y.dtype).tiny ** 0.5, jnp.finfo(y.dtype).eps ** 2, span)

    def integral(i: int, k: int) -> Any:
        return times(times(1 / k, unit), rates[i][k - 1])

    state = [Series(x, functools.partial(integral, i)) for i, x in enumerate(y)]
    rates: list[Series] = expand(field, [Series(t0, lambda k: unit if k == 1 else None), *state])
    rows = [
        jnp.stack([0 * unit if x[k] is None else x[k] for x in state]) for k in range(order + 1)
    ]

    weights = 1 / (
        atol + jnp.maximum(rtol, jnp.finfo(y.dtype).eps / 4) * abs(y) + jnp.finfo(y.dtype).tiny
    )
    last, before = (jnp.max(abs(rows[k]) * weights) for k in (order, order - 1))
    # The term before the last stands in for it where that is zero by symmetry.
    size = lax.stop_gradient(jnp.maximum(last, before / 2))
    share = jnp.exp(jnp.log(size) / -order)
    end = jnp.where((size > 1) & jnp.isfinite(size), t0 + share * span, t1)
    s = (end - t0) / unit
    gain = functools.reduce(lambda total, row: (total + row) * s, rows[-2:0:-1], rows[-1] * s)
    # The coefficients know only the start. What they miss shows in the slope at the other end.
    slope = functools.reduce(
        lambda total, k: total * s + k * rows[k], range(order - 1, 0, -1), order * rows[order]
    )
    defect = (slope - unit * jnp.stack(field.run(end, *(y + gain)))) * (s / (order + 1))
    rounding = 64 * jnp.finfo(y.dtype).eps * jnp.max(abs(gain))
    missed = lax.stop_gradient(jnp.max((abs(defect) - rounding) * weights))
    error = rows[-1] * s**order + defect
    return jnp.concatenate([y + gain, error, end[None], missed[None]])
