"""Differential correction: least squares on part of an arc, with outliers set aside."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array
from numpy.typing import NDArray

from ..fitting import fit
from ..orbits import AbstractElements
from ..sky._astrometry import offsets, sight_lines
from ..sky._constants import GM_SUN
from ..sky._de440 import sun_state
from ..sky._ephemeris import Ephemeris
from ..sky._frames import from_heliocentric_ecliptic, to_heliocentric_ecliptic
from ._first_orbits import Guess
from ._observations import Observations
from ._weights import crowding, sigmas

_FEWEST_ROWS = 512  # and then four times as many: few shapes, so that compiled code is reused
_IGNORED = 2.0**-100  # a weight too small to count, with which the residual is still computed
_REJECT, _RECOVER = 8.0, 7.0  # χ² of one observation, after Carpino et al. 2003
_MOST_ROUNDS = 25


class Method(NamedTuple):
    """How to search: with which optimiser, and in which elements. `None` is LM, and the state."""

    optimizer: optax.GradientTransformation | None = None
    elements: type[AbstractElements] | None = None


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


class _Data(NamedTuple):
    ephemeris: Ephemeris
    t0: Any
    sun: Any
    ts: Any
    observers: Any
    ra: Any
    dec: Any
    weights: Any


def _state(params: Any, sun: Array) -> Array:
    if isinstance(params, AbstractElements):
        return from_heliocentric_ecliptic(*params.to_state(GM_SUN), sun)
    return params


def _residuals(params: Any, data: _Data) -> Array:
    lines = sight_lines(data.ephemeris, _state(params, data.sun), data.t0, data.ts, data.observers)
    return offsets(data.ra, data.dec, lines) * data.weights


class Corrector:
    """Fits orbits to any window of one object's observations."""

    def __init__(self, observations: Observations, ephemeris: Ephemeris) -> None:
        self.observations, self.ephemeris = observations, ephemeris
        self._sigmas = sigmas(observations)
        self._weights = 1 / (self._sigmas * crowding(observations)[:, None])
        self._rows = _FEWEST_ROWS
        while self._rows < len(observations):
            self._rows *= 4

    def settle(
        self,
        guess: Guess,
        window: NDArray,
        used: NDArray,
        method: Method,
        rounds: int = _MOST_ROUNDS,
    ) -> Solution:
        """Fit, reject and recover outliers, and fit again, until the choice stands."""
        solution = self.correct(guess, window, used, method)
        for _ in range(rounds):
            used = _inliers(solution)
            if (used == solution.used).all():
                break
            solution = self.correct(solution.guess, window, used, method)
        return solution

    def correct(self, guess: Guess, window: NDArray, used: NDArray, method: Method) -> Solution:
        """One least-squares fit to the `used` rows."""
        observations, sun = self.observations, sun_state(guess.epoch)
        inside = np.flatnonzero(window)
        rows = np.resize(inside, self._rows)  # repeated times are free to integrate
        weights = self._weights[rows] * np.where(used[rows], 1, _IGNORED)[:, None]
        weights[len(inside) :] = 0
        zero = float(self.ephemeris.epoch)
        data = _Data(
            self.ephemeris,
            *(np.float64(guess.epoch - zero), sun, observations.tdb[rows] - zero),
            *(observations.observer[rows], observations.ra[rows], observations.dec[rows], weights),
        )
        start: Any = guess.state
        if method.elements is not None:
            start = method.elements.from_state(*to_heliocentric_ecliptic(start, sun), GM_SUN)
        limit = 60 if method.optimizer is None else 5000
        found = fit(
            _residuals, start, data, optimizer=method.optimizer, max_steps=limit, throw=False
        )

        state, covariance = np.asarray(_state(found.params, sun)), np.asarray(found.covariance)
        if method.elements is not None:
            columns = jax.jacfwd(functools.partial(_state, sun=sun))(found.params)
            jacobian = np.column_stack(jax.tree.leaves(columns))
            covariance = jacobian @ covariance @ jacobian.T
        residuals = np.full((len(observations), 2), np.nan)
        weighted = np.asarray(found.residuals).reshape(-1, 2)
        residuals[inside] = weighted[: len(inside)] / weights[: len(inside)]
        chi2 = np.sum((residuals / self._sigmas) ** 2, axis=1)
        problem = "" if found.ok else _PROBLEMS[bool(np.isinf(found.covariance).any())]
        return Solution(guess.epoch, state, covariance, window, used, residuals, chi2, problem)


_PROBLEMS = {
    False: "least squares did not converge",
    True: "the observations leave part of the orbit free",
}


def _inliers(solution: Solution) -> NDArray[np.bool_]:
    """The rows to use next. The worst go first, since they make their neighbours look bad too."""
    chi2, used = solution.chi2, solution.used
    if not np.isfinite(chi2[used]).all():
        return used
    noise = max(1.0, np.median(chi2[solution.window]) / (2 * np.log(2)))
    reject = max(_REJECT * noise, chi2[used].max() / 4)
    inliers = np.where(used, chi2 <= reject, chi2 < _RECOVER * noise)
    return inliers if inliers.sum() > 3 else used
