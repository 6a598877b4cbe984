"""The whole way from observations to an orbit, with no starting guess."""

import dataclasses
from collections.abc import Callable

import numpy as np
import optax
from numpy.typing import NDArray

from .._errors import InputError
from ..orbits import AbstractElements
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ..sky._ephemeris import Ephemeris
from ..sky._forces import FORCES
from ._arc import Method
from ._correction import Corrector, Solution
from ._first_orbits import Guess, guesses, windows
from ._observations import Observations
from ._orbit import Orbit, Status
from ._verdict import doubts
from ._weights import ARCSEC

Progress = Callable[[str], None]

_RIVAL = 9.0  # in χ²: an orbit that fits within this of the best is not excluded
_HOPELESS = 20.0  # a first orbit that misses this many times worse than the best is no rival
_GROWTH = 2.0  # a window grows on each side by this many times its length


@dataclasses.dataclass(frozen=True, eq=False)
class OrbitFit:
    """The outcome for one object. Unless `status` is `ok`, `message` says why."""

    observations: Observations
    status: Status
    message: str
    orbit: Orbit | None
    """`None` when the fit failed."""
    residuals: NDArray[np.float64]
    """`(n, 2)` observed minus computed `ra cos dec` and `dec`, in radians."""
    used: NDArray[np.bool_]
    """`(n,)` false for the outliers."""
    model: str = FORCES

    @property
    def rms_arcsec(self) -> float | None:
        """The root mean square of the used residuals, per coordinate."""
        if not self.used.any():
            return None
        return float(np.sqrt(np.mean(self.residuals[self.used] ** 2)) / ARCSEC)

    @classmethod
    def failed(cls, observations: Observations, message: str) -> "OrbitFit":
        n = len(observations)
        return cls(
            observations, "failed", message, None, np.full((n, 2), np.nan), np.zeros(n, bool)
        )


def fit_orbit(
    observations: Observations,
    *,
    epoch_jd_tdb: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    elements: type[AbstractElements] | None = None,
    progress: Progress = lambda stage: None,
) -> OrbitFit:
    """Find a first orbit, widen the arc, reject outliers, and judge the result.

    Args:
        epoch_jd_tdb: The orbit's epoch; by default the midnight before the middle of the arc.
        optimizer: An optax optimiser for the fits to the whole arc. They start from the orbit of
            a shorter arc, found by Levenberg-Marquardt, or from a three-observation orbit.
        elements: The set in which those fits vary the orbit, such as `diffmech.orbits.Cometary`;
            by default they vary the state.
        progress: Called with a few words as each stage begins.

    Raises:
        InputError: For fewer than three observations, or an epoch outside DE440.
    """
    require_enough(observations)
    observations = observations[np.argsort(observations.tdb, kind="stable")]
    first, last = observations.tdb[[0, -1]]
    epoch = np.floor((first + last) / 2 + 0.5) - 0.5
    if epoch_jd_tdb is not None:
        require_covered(epoch := epoch_jd_tdb - J2000)
    ephemeris = Ephemeris.load(min(first, epoch), max(last, epoch), round((first + last) / 2))
    search = _Search(Corrector(observations, ephemeris), progress)
    solutions = search.solutions()
    if not solutions:
        return OrbitFit.failed(observations, search.failure())
    best = solutions[0]
    if (method := Method(optimizer, elements)) != Method():
        best = search.again(best, method)
        if not best.plausible:
            return OrbitFit.failed(
                observations, "this optimiser or set of elements found no orbit: use the default"
            )
    moved = search.corrector.transport(best, epoch)
    if moved is None:
        return OrbitFit.failed(
            observations,
            f"the fitted orbit runs into a planet or the Sun before JD {J2000 + epoch}: choose an "
            "epoch within the observed arc",
        )
    close = [other for other in solutions[1:] if other.cost < best.cost + _RIVAL]
    rivals = [search.corrector.transport(other, best.epoch) for other in close]
    message = doubts(observations, best, [rival[0] for rival in rivals if rival is not None])
    orbit = Orbit(J2000 + epoch, *moved, object=observations.object)
    status: Status = "poorly_constrained" if message else "ok"
    return OrbitFit(observations, status, message, orbit, best.residuals, best.used)


def require_enough(observations: Observations) -> None:
    """Raise `InputError` unless there are observations at three different times."""
    count = len(np.unique(observations.tdb))
    if count >= 3:
        return
    places = [
        *zip(observations.source, observations.line, strict=True),
        *((row.source, row.line) for row in observations.set_aside),
    ]
    where = f"{places[0][0]}, line {places[0][1]}: " if places else ""
    aside = f" ({len(observations.set_aside)} lines were set aside)" * bool(observations.set_aside)
    raise InputError(
        f"{where}too few observations of {observations.object}: an orbit needs positions at 3 "
        f"different times, and there are {count}{aside}; add more observations"
    )


class _Search:
    """Tries one starting window after another, until an orbit accounts for the whole arc."""

    def __init__(self, corrector: Corrector, progress: Progress) -> None:
        self.corrector, self.progress = corrector, progress
        self.observations = corrector.observations
        self.widest: Solution | None = None
        self._starts: dict[Solution, tuple[Guess, NDArray, NDArray]] = {}

    def solutions(self) -> list[Solution]:
        """The plausible orbits from the first window that has any, best first."""
        fallback: list[Solution] = []
        for window in windows(self.observations.tdb):
            self.progress(f"first orbits from {window.sum()} observations")
            found: list[Solution] = []
            for guess in (starts := guesses(self.observations[window])):
                if guess.miss > _HOPELESS * starts[0].miss and any(map(self._is_sound, found)):
                    break
                if (solution := self._widen(guess, window)) is not None:
                    found.append(solution)
                    if not window.all() and self._is_sound(solution):
                        return [solution]  # it predicted other observations, so it has no rival
            found.sort(key=lambda solution: solution.cost)
            if found and not found[0].problem:
                return sorted(found + fallback, key=lambda solution: solution.cost)
            fallback += found
        return sorted(fallback, key=lambda solution: solution.cost)

    def again(self, solution: Solution, method: Method) -> Solution:
        """The fit to the whole arc by another `method`, from the start that led to `solution`."""
        self.progress("fitting the whole arc")
        return self.corrector.settle(*self._starts[solution], method)

    def failure(self) -> str:
        if self.widest is None:
            return (
                "no orbit was found that fits the observations: check that they are of one object "
                "and that their times and sites are right, or add some from another night"
            )
        lines = self.observations.line[self.widest.window]
        return (
            f"an orbit fits the {len(lines)} observations from line {lines[0]} to line "
            f"{lines[-1]}, but not the rest: check that they are all of one object, or fit that "
            "part alone"
        )

    def _is_sound(self, solution: Solution) -> bool:
        return not doubts(self.observations, solution)

    def _widen(self, guess: Guess, window: NDArray[np.bool_]) -> Solution | None:
        tdb, used = self.observations.tdb, window
        while not window.all():
            solution = self.corrector.settle(guess, window, used, Method(), roughly=True)
            if not solution.plausible:
                return None
            if self.widest is None or window.sum() > self.widest.window.sum():
                self.widest = solution
            start, end = tdb[window][[0, -1]]
            gap = np.maximum(start - tdb, tdb - end)
            wider = gap <= max(_GROWTH * (end - start), 1.1 * gap[~window].min())
            if np.ptp(tdb[wider]) > np.ptp(tdb) / 2:
                wider[:] = True
            guess, used, window = solution.guess, solution.used | (wider & ~window), wider
            self.progress(f"widening the arc to {np.ptp(tdb[window]):,.0f} days")
        solution = self.corrector.settle(guess, window, used, Method())
        self._starts[solution] = guess, window, used
        return solution if solution.plausible else None
