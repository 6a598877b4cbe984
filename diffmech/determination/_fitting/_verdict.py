"""Whether the observations really determine the orbit that fits them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...sky._constants import AU_KM, GM_SUN, SECONDS_PER_DAY
from ...sky._de440 import sun_state
from .._first._ranging import FASTEST
from .._two_body import lengths
from ._correction import Solution

_LOOSEST = 0.02  # the relative sigma beyond which a linear covariance is not to be trusted


def doubts(best: Solution, rivals: Sequence[NDArray] = ()) -> str:
    """Why `best` is poorly constrained, or nothing if it is sound.

    `rivals` are the states, at its epoch, of the other orbits that fit about as well.
    """
    if not best.plausible:
        cause = f"the residuals are {best.scatter:.1f} times their expected size"
        return (
            f"{cause if best.fits_radar else 'the radar echoes do not fit'}; check the times and "
            "sites, or fit non-gravitational terms"
        )
    reason = _reason(best, rivals)
    return reason and f"{reason}; observations over a longer arc are needed"


def looseness(best: Solution) -> NDArray[np.float64]:
    """The sigmas of the position and the velocity, as shares of the distance and the speed."""
    if best.root is None:
        return np.full(2, np.inf)
    return np.linalg.norm(best.root[:6].reshape(2, -1), axis=1) / _scales(best)


def has_rival(best: Solution, rivals: Sequence[NDArray]) -> bool:
    apart = (lengths((x - best.guess.state).reshape(2, 3)) / _scales(best) for x in rivals)
    return any(shares.max() > 3 * _LOOSEST for shares in apart)


def escape_speed(best: Solution) -> float:
    """In au/day, far from the Sun; zero if it is bound."""
    r, v = lengths((best.guess.state - sun_state(best.guess.epoch)).reshape(2, 3))
    return float(np.sqrt(max(v**2 - 2 * GM_SUN / r, 0)))


def _reason(best: Solution, rivals: Sequence[NDArray]) -> str:
    shares = looseness(best)
    if shares[0] > 1:
        return "the observations do not fix the distance"
    for name, share in zip(("distance", "velocity"), shares, strict=True):
        if not share < _LOOSEST:
            return f"the {name} is uncertain by {share:.0%}"
    if not best.converged:
        return "least squares did not converge"
    if 2 * best.used.sum() - best.used[best.arc.is_radar].sum() <= best.free.sum():
        return "so few observations can be fitted whatever their errors"
    if best.strained:
        return "the orbit fits only by rejecting much of a few nights"
    if (speed := escape_speed(best)) > FASTEST:
        speed *= AU_KM / SECONDS_PER_DAY
        return f"the best orbit leaves the solar system at an unlikely {speed:.0f} km/s"
    return "a quite different orbit fits as well" if has_rival(best, rivals) else ""


def _scales(best: Solution) -> NDArray[np.float64]:
    """The distance from the observer, and the speed, at least that on a circle."""
    observations, epoch, state = best.arc.observations, best.guess.epoch, best.guess.state
    r, v = lengths((state - sun_state(epoch)).reshape(2, 3))
    observer = observations.observer[np.abs(observations.tdb - epoch).argmin()]
    return np.array([np.linalg.norm(state[:3] - observer), max(v, np.sqrt(GM_SUN / r))])
