"""An orbit carried to other times, with its uncertainty and what it meets on the way."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import InputError, SolveError
from .._foreign import julian_dates
from ..sky._constants import AU_KM, BODIES, EARTH, GM, J2000, SECONDS_PER_DAY
from ..sky._de440 import require_covered
from ..sky._encounters import Encounter, encounters
from ..sky._flow import Motion, follow
from ..sky._model import Model
from ..sky._sites import ground_point
from ..sky._time import format_utc
from ._orbit import Orbit, covariance_root, model_of

_FEWEST_MEMBERS = 20  # of a cloud, for its scatter to stand as a covariance


class Approach(NamedTuple):
    """The least distance from a body's centre or, for an `impact`, the arrival at its surface."""

    body: str
    jd_tdb: float
    utc: str
    distance_km: float
    speed_km_s: float
    impact: bool
    sigma_distance_km: float | None
    """Like the next, from the linear covariance; not for an impact."""
    sigma_time_s: float | None
    latitude_deg: float | None
    """Geodetic, for an impact on the Earth, with no atmosphere."""
    longitude_deg: float | None
    """East."""


class Journey:
    """The motion of `orbit` to several times. With `watch`, it ends at an impact."""

    def __init__(
        self,
        orbit: Orbit,
        tdb: ArrayLike,
        model: Model | None = None,
        epoch: float | None = None,
        *,
        watch: bool = True,
    ) -> None:
        """`epoch` is the orbit's, with the digits that its Julian date has lost."""
        self.start, self.model = orbit, model or model_of(orbit)
        self.epoch = orbit.epoch_jd_tdb - J2000 if epoch is None else epoch
        self.tdb, self._watch = np.ravel(tdb).astype(float), watch
        self.jd_tdb = J2000 + self.tdb
        if not len(self.tdb):
            raise InputError("no time was given: give at least one Julian date")
        require_covered(self.tdb)
        self._columns = [*range(6), *(6 + self.model.names.index(name) for name in orbit.fitted)]
        self._met, self.motion = self._follow(orbit.state, impacts_only=False)
        self.approaches = list(map(self._approach, self._met))
        self.members: list[Motion] = []
        self._impacts: list[Encounter] = []
        for state in () if orbit.cloud is None else orbit.cloud:
            met, motion = self._follow(state, impacts_only=True)
            self.members.append(motion)
            self._impacts += met

    def approaches_before(self, row: int) -> list[Approach]:
        """Those between the orbit's epoch and time number `row`."""
        return [
            x for x, met in zip(self.approaches, self._met, strict=True) if self._passes(met, row)
        ]

    def impact_probabilities(self, row: int) -> dict[str, float] | None:
        """For each body, the share of the cloud that has hit it by then; `None` with no cloud."""
        if not self.members or not self._watch:
            return None
        hit = [BODIES[met.body] for met in self._impacts if self._passes(met, row)]
        return {body: hit.count(body) / len(self.members) for body in sorted(set(hit))}

    def problem(self, row: int) -> str:
        """Why time number `row` is not reached, or nothing."""
        if np.isfinite(self.motion.states[row]).all():
            return ""
        for met in self.approaches_before(row):
            if met.impact:
                name = (
                    f"the {met.body.title()}"
                    if met.body in ("sun", "earth", "moon")
                    else met.body.title()
                )
                return f"the orbit meets {name} at {met.utc} UTC"
        return (
            f"the motion cannot be followed to JD {self.jd_tdb[row]}, as for a body that circles a "
            "planet or a force that is not finite"
        )

    def orbit(self, row: int) -> Orbit:
        """At time number `row`. The covariance of an orbit with a cloud is the cloud's scatter."""
        if problem := self.problem(row):
            raise SolveError(f"{problem}: ask for a time before that")
        state, cloud = self.motion.states[row], None
        covariance = self.covariance(self.motion.partials[row])
        if self.members:
            cloud = np.array([member.states[row] for member in self.members])
            cloud = cloud[np.isfinite(cloud).all(axis=1)]
            if len(cloud) >= _FEWEST_MEMBERS and not self.start.fitted:
                covariance = (cloud - state).T @ (cloud - state) / len(cloud)
        return dataclasses.replace(
            self.start,
            epoch_jd_tdb=float(self.jd_tdb[row]),
            state=state,
            covariance=covariance,
            cloud=cloud if cloud is not None and len(cloud) else None,
        )

    def covariance(self, partials: NDArray) -> NDArray | None:
        """Of the state that has these partials, and of the fitted terms."""
        if self.start.covariance is None:
            return None
        transition = np.vstack([partials[:, self._columns], np.eye(len(self._columns))[6:]])
        root = transition @ covariance_root(self.start.covariance)  # so that it stays positive
        return root @ root.T

    def _follow(self, state: NDArray, impacts_only: bool) -> tuple[list[Encounter], Motion]:
        ends = {min(self.tdb.min(), self.epoch), max(self.tdb.max(), self.epoch)} - {self.epoch}
        met = [
            x
            for end in sorted(ends if self._watch else ())
            for x in encounters(self.model, self.epoch, state, end, impacts_only=impacts_only)
        ]
        lost = np.zeros(len(self.tdb), bool)
        for impact in filter(lambda x: x.impact, met):
            lost |= self._passes(impact, slice(None))
        motion = follow(self.model, self.epoch, state, np.where(lost, self.epoch, self.tdb))
        for column in motion:
            column[lost] = np.nan
        return sorted(met, key=lambda x: x.tdb), motion

    def _passes(self, met: Encounter, rows: int | slice) -> NDArray[np.bool_]:
        gone, ahead = met.tdb - self.epoch, self.tdb[rows] - self.epoch
        return (gone * ahead >= 0) & (abs(ahead) > abs(gone))

    def _approach(self, met: Encounter) -> Approach:
        r, v = met.relative.reshape(2, 3)
        distance, speed = float(np.linalg.norm(r)), float(np.linalg.norm(v))
        sigmas: list[float | None] = [None, None]
        if self.start.covariance is not None and not met.impact:
            motion = follow(self.model, self.epoch, self.start.state, np.array([met.tdb]))
            covariance = np.asarray(self.covariance(motion.partials[0]))[:6, :6]
            outwards = np.append(r, 0 * r) / distance * AU_KM
            later = np.append(v, r) / (speed**2 - GM[met.body] / distance) * SECONDS_PER_DAY
            sigmas = [float(np.sqrt(x @ covariance @ x)) for x in (outwards, later)]
        place = ground_point(r, met.tdb) if met.impact and met.body == EARTH else (None, None)
        when = J2000 + met.tdb, format_utc(met.tdb)[0]
        sizes = distance * AU_KM, speed * AU_KM / SECONDS_PER_DAY
        return Approach(BODIES[met.body], *when, *sizes, met.impact, sigmas[0], sigmas[1], *place)


def propagate(orbit: Orbit, jd_tdb: Sequence[float] | NDArray[np.float64] | float) -> list[Orbit]:
    """The orbit at each of the times, under all forces, with its covariance and its cloud.

    Raises:
        SolveError: If it hits the Sun, the Moon or a planet first.
    """
    journey = Journey(orbit, np.subtract(julian_dates(jd_tdb), J2000))
    return [journey.orbit(row) for row in range(len(journey.tdb))]


def close_approaches(orbit: Orbit, until_jd_tdb: float) -> list[Approach]:
    """Those between the orbit's epoch and another time, in order. None lies beyond an impact."""
    until = julian_dates(until_jd_tdb) - J2000
    return Journey(dataclasses.replace(orbit, cloud=None), until).approaches
