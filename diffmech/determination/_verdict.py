"""Whether the observations really determine the orbit that fits them."""

from collections.abc import Sequence

import numpy as np

from ..sky._constants import AU_KM, GM_SUN, SECONDS_PER_DAY
from ..sky._de440 import sun_state
from ._correction import Solution
from ._observations import Observations

_LOOSEST = 0.02  # the relative sigma beyond which a linear covariance is not to be trusted
_FASTEST_KM_S = 150.0  # far from the Sun; the fastest interstellar visitors have half of this
_RIVAL = 9.0  # in χ²: an orbit that fits within this of the best is not excluded


def doubts(observations: Observations, best: Solution, others: Sequence[Solution]) -> str:
    """Why `best` is poorly constrained, or nothing if it is sound."""
    reason = _reason(observations, best, others)
    return reason and f"{reason}; observations over a longer arc are needed"


def _reason(observations: Observations, best: Solution, others: Sequence[Solution]) -> str:
    if best.problem:
        return best.problem
    if best.used.sum() <= 3:
        return "three observations can be fitted whatever their errors"
    r, v = (best.state - sun_state(best.epoch)).reshape(2, 3)
    distance = _range(observations, best)
    variances = np.diagonal(best.covariance).reshape(2, 3).sum(axis=1)
    speed = max(np.linalg.norm(v), np.sqrt(GM_SUN / np.linalg.norm(r)))
    for name, share in zip(("distance", "velocity"), np.sqrt(variances) / [distance, speed]):
        if not share < _LOOSEST:
            return f"the {name} is uncertain by {share:.0%}"
    excess = np.sqrt(max(v @ v - 2 * GM_SUN / np.linalg.norm(r), 0)) * AU_KM / SECONDS_PER_DAY
    if excess > _FASTEST_KM_S:
        return f"the best orbit leaves the solar system at an unlikely {excess:.0f} km/s"
    for other in others:
        elsewhere = abs(np.log(_range(observations, other) / distance)) > 10 * _LOOSEST
        if elsewhere and other.cost < best.cost + _RIVAL:
            return "a quite different orbit fits as well"
    return ""


def _range(observations: Observations, solution: Solution) -> float:
    """The distance from the observer at the epoch, which is the time of an observation."""
    nearest = np.abs(observations.tdb - solution.epoch).argmin()
    return float(np.linalg.norm(solution.state[:3] - observations.observer[nearest]))
