"""The passage between velocity and momentum, for solvers that step the momentum."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._compiler import Staged, stage
from ...mechanics._equations import Equations
from ...mechanics._impulses import velocity
from ...mechanics._linear import Vector
from ...mechanics._system import Scalar
from ._term import State, halves


class Legendre(NamedTuple):
    momentum: Staged
    slopes: Staged
    """`(t, q, v) ->` the push `∂L/∂q + Q`, then the momentum `∂L/∂v`."""
    velocity: Staged
    """`(t, q, p, guess) ->` the velocity that obeys the constraints; NaN if there is none."""

    @classmethod
    def of(cls, equations: Equations, t: Scalar, y: State) -> "Legendre":
        def slopes(t: Scalar, q: Vector, v: Vector) -> Vector:
            return jnp.append(*equations.push_and_momentum(t, q, v))

        def solved(t: Scalar, q: Vector, p: Vector, guess: Vector) -> Vector:
            v, found = velocity(equations, t, q, p, guess)
            return jnp.where(found, v, jnp.nan)

        q, v = halves(y)
        return cls(
            stage(equations.momentum, t, q, v), stage(slopes, t, q, v), stage(solved, t, q, v, v)
        )
