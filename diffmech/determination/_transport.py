"""Carrying a state and its covariance to another epoch."""

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..sky._ephemeris import Ephemeris
from ..sky._forces import trajectory


def transport(
    ephemeris: Ephemeris, state: NDArray, covariance: NDArray, start: float, end: float
) -> tuple[NDArray, NDArray | None] | None:
    """Both at `end`, or `None` if the motion cannot be followed. An infinite covariance is lost."""
    zero = float(ephemeris.epoch)
    transition, moved = map(np.asarray, _transition(state, ephemeris, start - zero, end - zero))
    if not np.isfinite(moved).all():
        return None
    if not np.isfinite(covariance).all():
        return moved, None
    covariance = transition @ covariance @ transition.T
    return moved, (covariance + covariance.T) / 2


@jax.jit
def _transition(state: Array, ephemeris: Ephemeris, t0: Array, t1: Array) -> tuple[Array, Array]:
    def flow(state: Array) -> tuple[Array, Array]:
        path = trajectory(ephemeris, state, t0, t1[None])
        return (jax.numpy.append(path.q[0], path.v[0]),) * 2

    return jax.jacfwd(flow, has_aux=True)(state)
