"""What a fit reports: the verdict, the orbit at the epoch asked for, and every residual."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import fitting
from ..fitting._verdicts import RIVAL, Status
from ..sky._constants import ARCSEC, J2000
from ..sky._flow import follow
from ..sky._model import Model
from ._brightness import dimming
from ._cloud import possible_orbits
from ._correction import Solution
from ._journey import Journey
from ._observations import Observations
from ._orbit import Orbit, Quality
from ._search import Progress
from ._verdict import doubts


class RadarResiduals(NamedTuple):
    """For each row of the observations' `radar`."""

    residuals: NDArray[np.float64]
    """Observed minus computed, in seconds or hertz."""
    used: NDArray[np.bool_]


@dataclasses.dataclass(frozen=True, eq=False)
class OrbitFit:
    """The outcome for one object. Unless `status` is `ok`, `message` says why."""

    observations: Observations
    """In order of time."""
    status: Status
    message: str
    orbit: Orbit | None
    """`None` when the fit failed."""
    residuals: NDArray[np.float64]
    """`(n, 2)` observed minus computed `ra cos dec` and `dec`, in radians."""
    observation_sigmas: NDArray[np.float64]
    """`(n, 2)` the errors by which they were weighted."""
    used: NDArray[np.bool_]
    """`(n,)` false for the outliers."""
    radar: RadarResiduals
    model: str
    """The forces, in words."""
    linked: tuple[str, ...] = ()
    """Other designations whose observations proved to be of this object."""
    posterior: "fitting.Posterior | None" = None
    """If it was asked for. Its samples have the orbit's `state` and its `fitted` terms."""

    def __repr__(self) -> str:
        if self.orbit is None:
            return f"OrbitFit of {self.observations.object!r}: failed: {self.message}"
        used = f"{self.used.sum()} of {len(self.used)} positions used"
        return f"OrbitFit: {used}, rms {self.rms_arcsec or 0:.2f} arcsec\n{self.orbit!r}"

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def rms_arcsec(self) -> float | None:
        """The root mean square of the used optical residuals, per coordinate."""
        if not self.used.any():
            return None
        return float(np.sqrt(np.mean(self.residuals[self.used] ** 2)) / ARCSEC)

    @classmethod
    def _failed(cls, observations: Observations, message: str, model: Model) -> "OrbitFit":
        unknown, m = np.full((len(observations), 2), np.nan), len(observations.radar)
        radar = RadarResiduals(np.full(m, np.nan), np.zeros(m, bool))
        used = np.zeros(len(observations), bool)
        return cls(
            observations, "failed", message, None, unknown, unknown, used, radar, model.describe()
        )


def outcome(solutions: list[Solution], epoch_jd_tdb: float | None, progress: Progress) -> OrbitFit:
    """For fits to the whole arc, of which the first is the best."""
    best, arc = solutions[0], solutions[0].arc
    close = (x.guess for x in solutions[1:] if x.cost < best.cost + RIVAL)
    then = np.array([best.guess.epoch])
    rivals = [follow(x.model, x.epoch, x.state, then).states[0] for x in close]
    message, cloud = doubts(best, rivals), None
    if message:
        progress("drawing the possible orbits")
        best, cloud = possible_orbits(best, rivals)
    status: Status = "poorly_constrained" if message else "ok"
    n, used, residuals = len(arc.observations), best.used, best.point.residuals
    variances = np.diagonal(best.trust.covariances(arc, best.point), axis1=1, axis2=2)
    fit = OrbitFit(
        *(arc.observations, status, message, None, residuals[:n]),
        observation_sigmas=(np.sqrt(variances) * arc.crowding[:, None])[:n],
        used=used[:n],
        radar=RadarResiduals(residuals[n:, 0], used[n:]),
        model=best.guess.model.describe(),
    )
    tdb = np.sort(arc.tdb[used])
    ends = float(J2000 + tdb[0]), float(J2000 + tdb[-1])
    quality = Quality(
        status, message, len(used), int(used.sum()), fit.rms_arcsec, ends, _oppositions(best)
    )
    if epoch_jd_tdb is None:
        epoch_jd_tdb = J2000 + np.floor((arc.tdb.min() + arc.tdb.max()) / 2 + 0.5) - 0.5
    # Within the arc the body was seen to survive, so there is no impact to look for.
    clear = tdb[0] - 1 <= epoch_jd_tdb - J2000 <= tdb[-1]
    orbit = _orbit(best, cloud, quality)
    journey = Journey(
        orbit, epoch_jd_tdb - J2000, best.guess.model, best.guess.epoch, watch=not clear
    )
    if problem := journey.problem(0):
        problem = f"{problem}: choose an epoch within the observed arc"
        return OrbitFit._failed(arc.observations, problem, best.guess.model)
    return dataclasses.replace(fit, orbit=journey.orbit(0))


def _orbit(best: Solution, cloud: NDArray | None, quality: Quality) -> Orbit:
    (epoch, state, model), arc = best.guess, best.arc
    root = None if best.root is None else best.root[best.free]
    lines = best.point.states[~arc.is_radar, :3] - arc.sightings.observer
    absolute = arc.observations.magnitude - dimming(
        arc.sightings.from_sun + lines, lines, Orbit.slope
    )
    absolute = absolute[best.used[~arc.is_radar] & np.isfinite(absolute)]
    return Orbit(
        *(J2000 + epoch, state, None if root is None else root @ root.T),
        object=arc.observations.object,
        nongrav=model.nongrav,
        terms=model.terms,
        fitted=tuple(name for name, free in zip(model.names, best.free[6:], strict=True) if free),
        cloud=cloud,
        absolute_magnitude=round(float(np.median(absolute)), 2) if len(absolute) else None,
        quality=quality,
    )


def _oppositions(best: Solution) -> int:
    """How many stretches of observations conjunctions with the Sun divide them into."""
    used, arc = best.used[~best.arc.is_radar], best.arc
    earth = arc.sightings.from_sun[used]
    body = (best.point.states[~arc.is_radar, :3] - arc.sightings.observer)[used] + earth
    lead = np.angle((earth[:, 0] + 1j * earth[:, 1]) / (body[:, 0] + 1j * body[:, 1]))
    gaps = np.diff(arc.observations.tdb[used])
    return 1 + int(np.sum((gaps > 240) | ((gaps > 30) & (np.abs(np.diff(lead)) > np.pi))))
