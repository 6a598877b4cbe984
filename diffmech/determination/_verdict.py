"""Whether the observations really determine the orbit that fits them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..sky._constants import AU_KM, GM_SUN, SECONDS_PER_DAY
from ..sky._de440 import sun_state
from ._correction import Solution
from ._observations import Observations

_LOOSEST = 0.02  # the relative sigma beyond which a linear covariance is not to be trusted
_FASTEST_KM_S = 150.0  # far from the Sun; the fastest interstellar visitors have half of this


def doubts(observations: Observations, best: Solution, rivals: Sequence[NDArray] = ()) -> str:
    """Why `best` is poorly constrained, or nothing if it is sound.

    `rivals` are the states, at its epoch, of the other orbits that fit about as well.
    """
    reason = _reason(observations, best, rivals)
    return reason and f"{reason}; observations over a longer arc are needed"


def _reason(observations: Observations, best: Solution, rivals: Sequence[NDArray]) -> str:
    if best.problem:
        return best.problem
    if best.used.sum() <= 3:
        return "three observations can be fitted whatever their errors"
    r, v = (best.state - sun_state(best.epoch)).reshape(2, 3)
    observer = observations.observer[np.abs(observations.tdb - best.epoch).argmin()]
    distance = np.linalg.norm(best.state[:3] - observer)
    variances = np.diagonal(best.covariance).reshape(2, 3).sum(axis=1)
    speed = np.sqrt(np.maximum(v @ v, GM_SUN / np.linalg.norm(r)))
    for name, share in zip(
        ("distance", "velocity"), np.sqrt(variances) / [distance, speed], strict=True
    ):
        if not share < _LOOSEST:
            return f"the {name} is uncertain by {share:.0%}"
    excess = (
        np.sqrt(np.maximum(v @ v - 2 * GM_SUN / np.linalg.norm(r), 0)) * AU_KM / SECONDS_PER_DAY
    )
    if excess > _FASTEST_KM_S:
        return f"the best orbit leaves the solar system at an unlikely {excess:.0f} km/s"
    for rival in rivals:
        apart = np.linalg.norm((rival - best.state).reshape(2, 3), axis=1) / [distance, speed]
        if apart.max() > 3 * _LOOSEST:
            return "a quite different orbit fits as well"
    return ""
