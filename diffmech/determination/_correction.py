"""Differential correction: least squares on part of an arc, with outliers set aside."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ..sky._ephemeris import Ephemeris
from ._arc import IGNORED, Arc, Method
from ._first_orbits import Guess
from ._observations import Observations
from ._weights import crowding, sigmas

_FEWEST_ROWS = 512  # and then four times as many: few shapes, so that compiled code is reused
_REJECT, _RECOVER = 8.0, 7.0  # χ² of one observation, after Carpino et al. 2003
_GROSS = 50.0
_MOST_ROUNDS = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A fit to the observations in `window`. The rows outside it hold no residuals."""

    epoch: float
    state: NDArray[np.float64]
    covariance: NDArray[np.float64]
    window: NDArray[np.bool_]
    used: NDArray[np.bool_]
    residuals: NDArray[np.float64]  # (n, 2), radians
    chi2: NDArray[np.float64]  # (n,), of each observation against its own sigma
    problem: str  # why least squares did not converge, or nothing

    @property
    def guess(self) -> Guess:
        return Guess(self.epoch, self.state)

    @property
    def cost(self) -> float:
        """A robust χ², by which to compare fits that rejected different observations."""
        return float(np.nansum(_REJECT * np.log1p(self.chi2[self.window] / _REJECT)))

    @property
    def plausible(self) -> bool:
        """Whether it accounts for most of the window, at about the expected scatter."""
        enough = self.used.sum() >= max(3, 0.7 * self.window.sum())
        return bool(enough and np.mean(self.chi2[self.used]) < 2 * 2.0**2)


class Corrector:
    """Fits orbits to any window of one object's observations."""

    def __init__(self, observations: Observations, ephemeris: Ephemeris) -> None:
        self.observations, self.ephemeris = observations, ephemeris
        self._sigmas = sigmas(observations)
        self._weights = 1 / (self._sigmas * crowding(observations)[:, None])
        self._rows = _FEWEST_ROWS
        while self._rows <= len(observations):
            self._rows *= 4

    def settle(
        self, guess: Guess, window: NDArray, used: NDArray, method: Method, roughly: bool = False
    ) -> Solution:
        """Fit, reject and recover outliers, and fit again, until the choice stands.

        `roughly`, it stops as soon as no gross outlier is left.
        """
        solution = self.correct(guess, window, used, method)
        for _ in range(_MOST_ROUNDS):
            used = _inliers(solution)
            if (used == solution.used).all():
                break
            if roughly and solution.plausible and solution.chi2[solution.used].max() < _GROSS:
                break
            solution = self.correct(solution.guess, window, used, method)
        return solution

    def correct(self, guess: Guess, window: NDArray, used: NDArray, method: Method) -> Solution:
        """One least-squares fit to the `used` rows."""
        weights = self._weights[window] * np.where(used[window], 1, IGNORED)[:, None]
        arc = Arc.of(self.observations[window], weights, self.ephemeris, guess.epoch, self._rows)
        state, covariance, found, converged = arc.fit(guess.state, method)
        residuals = np.full((len(window), 2), np.nan)
        residuals[window] = found[: len(weights)] / weights
        chi2 = np.sum((residuals / self._sigmas) ** 2, axis=1)
        problem = "" if converged else "least squares did not converge"
        if np.isinf(covariance).any():
            problem = "the observations leave part of the orbit free"
        return Solution(guess.epoch, state, covariance, window, used, residuals, chi2, problem)

    def transport(self, solution: Solution, epoch: float) -> tuple[NDArray, NDArray | None] | None:
        """The state and its covariance, if finite, at `epoch`; `None` if it cannot get there."""
        nearest = int(np.abs(self.observations.tdb - solution.epoch).argmin())
        one = self.observations[nearest], self._weights[[nearest]]
        arc = Arc.of(*one, self.ephemeris, solution.epoch, self._rows)
        state, transition = arc.flow(solution.state, epoch)
        if not np.isfinite(state).all():
            return None
        if not np.isfinite(solution.covariance).all():
            return state, None
        covariance = transition @ solution.covariance @ transition.T
        return state, (covariance + covariance.T) / 2


def _inliers(solution: Solution) -> NDArray[np.bool_]:
    """The rows to use next. The worst go first, since they make their neighbours look bad too."""
    chi2, used = solution.chi2, solution.used
    if not np.isfinite(chi2[used]).all():
        return used
    noise = max(1.0, np.median(chi2[solution.window]) / (2 * np.log(2)))
    reject = max(_REJECT * noise, chi2[used].max() / 4)
    inliers = np.where(used, chi2 <= reject, chi2 < _RECOVER * noise)
    return inliers if inliers.sum() > 3 else used
