"""An object's observations as rows of residuals: the optical ones, and then the radar's."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._compiler import row_by_row
from ..sky._astrometry import among_stars, offsets, sight_line
from ..sky._constants import EARTH_RADIUS, EARTH_SPIN, SECONDS_PER_DAY
from ..sky._de440 import body_state
from ..sky._flow import follow
from ..sky._model import Model
from ..sky._radar import Antennas, echo
from ._observations import Observations
from ._two_body import heliocentric_observers, lengths
from ._weights import Errors, crowding


class Guess(NamedTuple):
    """A barycentric state at `epoch`, in days since J2000, and the forces on it."""

    epoch: float
    state: NDArray[np.float64]
    model: Model

    def moved(self, step: NDArray[np.float64]) -> "Guess":
        """By a step in the state and then the model's values."""
        model = (
            self.model.with_values(self.model.values + step[6:]) if step[6:].any() else self.model
        )
        return Guess(self.epoch, self.state + step[:6], model)


class Sightings(NamedTuple):
    ra: Any
    dec: Any
    observer: Any
    from_sun: Any


class Echoes(NamedTuple):
    """`value` is expected to equal `factors` times the delay and its rate."""

    value: NDArray
    factors: NDArray
    antennas: Antennas


def optical_residual(state: Array, acceleration: Array, seen: Sightings) -> Array:
    line = sight_line(state, acceleration, seen.observer)
    return offsets(seen.ra, seen.dec, among_stars(line, seen.from_sun))


def radar_residual(state: Array, acceleration: Array, heard: Echoes) -> Array:
    """A pair like an optical one, with nothing in its second place."""
    computed = jnp.sum(heard.factors * echo(state, acceleration, heard.antennas))
    return (heard.value - computed) * np.array([1, 0])


@row_by_row(128)
def linearised_optical(state: Array, acceleration: Array, seen: Sightings) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (optical_residual(x, acceleration, seen),) * 2, has_aux=True)(state)


@row_by_row(32)
def linearised_radar(state: Array, acceleration: Array, heard: Echoes) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (radar_residual(x, acceleration, heard),) * 2, has_aux=True)(state)


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """The residuals of some `rows` for one orbit, and their linear model about it."""

    guess: Guess
    rows: NDArray[np.int64]
    residuals: NDArray[np.float64]  # (n, 2), observed minus computed
    partials: NDArray[np.float64]  # (n, 2, p)
    states: NDArray[np.float64]  # (n, 6)
    stated: NDArray[
        np.float64
    ]  # (n, 2, 2): as in `Errors`, with the clock's error along the motion
    typical: NDArray[np.float64]
    levers: NDArray[np.float64]  # (n, 3, p): the positions' partials, over their distances
    strayed: float = 0.0  # how far, in those terms, it has moved by the linear model alone

    def reach(self, step: NDArray[np.float64]) -> float:
        """The largest move of the body that a step causes, as a share of its distance."""
        return self.strayed + float(lengths(self.levers @ step).max())

    def shifted(self, step: NDArray[np.float64]) -> "Point":
        residuals = self.residuals + self.partials @ step
        return dataclasses.replace(
            self, guess=self.guess.moved(step), residuals=residuals, strayed=self.reach(step)
        )


class Arc:
    """All that the fits of one object need and that does not depend on the orbit."""

    def __init__(self, observations: Observations, comet: bool = False) -> None:
        self.observations, radar = observations, observations.radar
        self.tdb = np.append(observations.tdb, radar.tdb)
        self.is_radar = np.arange(len(self.tdb)) >= len(observations)
        from_sun = heliocentric_observers(observations)
        self.sightings = Sightings(
            observations.ra, observations.dec, observations.observer, from_sun
        )
        factors = np.where(radar.is_doppler[:, None], [0.0, -1.0], [SECONDS_PER_DAY, 0.0])
        factors[:, 1] *= np.where(radar.is_doppler, radar.frequency, 0)
        antennas = Antennas.at(radar.tdb, radar.pole, radar.dishes[:, 0], radar.dishes[:, 1])
        self.echoes = Echoes(radar.value, factors, antennas)

        earth, self._velocities = body_state("earth", self.tdb)
        self._observers = np.vstack([observations.observer, earth[self.is_radar]])
        site = self._observers - earth
        grounded = lengths(site)[:, None] < 1.01 * EARTH_RADIUS
        self._velocities += grounded * np.cross([0, 0, EARTH_SPIN], site)

        heard = np.column_stack([radar.sigma**2, np.ones(len(radar))])[:, :, None] * np.eye(2)
        nothing = np.zeros((len(radar), 2)), np.zeros(len(radar), bool)
        both = zip(Errors.of(observations, comet), (heard, heard, *nothing), strict=True)
        self.errors = Errors._make(map(np.concatenate, both))
        self.crowding = np.append(crowding(observations), np.ones(len(radar)))
        self.sites = np.unique(np.append(observations.site, radar.site), return_inverse=True)[1]

    def point(self, guess: Guess, rows: NDArray[np.int64]) -> Point | None:
        """For increasing `rows`; `None` if the orbit cannot be followed to them all."""
        motion = follow(guess.model, guess.epoch, guess.state, self.tdb[rows])
        if not np.isfinite(motion.partials).all():
            return None
        found = []
        for measure, data, first, kind in (
            (linearised_optical, self.sightings, 0, ~self.is_radar[rows]),
            (linearised_radar, self.echoes, len(self.observations), self.is_radar[rows]),
        ):
            if kind.any():
                data = jax.tree.map(lambda x, at=rows[kind] - first: x[at], data)
                found.append(measure(motion.states[kind], motion.accelerations[kind], data))
        slopes, residuals = map(np.concatenate, zip(*found, strict=True))
        if not np.isfinite(slopes.sum() + residuals.sum()):
            return None
        rates = slopes[:, :, :3] @ (motion.states[:, 3:] - self._velocities[rows])[:, :, None]
        smear, clocks = rates * rates.mT, self.errors.clocks[rows, :, None, None]
        distances = lengths(motion.states[:, :3] - self._observers[rows])
        return Point(
            *(guess, rows, residuals, slopes @ motion.partials, motion.states),
            stated=self.errors.stated[rows] + clocks[:, 0] * smear,
            typical=self.errors.typical[rows] + clocks[:, 1] * smear,
            levers=motion.partials[:, :3] / distances[:, None, None],
        )
