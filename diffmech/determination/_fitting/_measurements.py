"""Observed minus computed for one observation, given the body's state when the light arrived."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...sky._astrometry import among_stars, offsets, sight_line
from ...sky._constants import SECONDS_PER_DAY
from ...sky._perturbers import perturber_seen
from ...sky._radar import Antennas, echo
from .._observations import Observations, Radar
from .._two_body import directions_of, heliocentric_observers, spread


class Sightings(NamedTuple):
    """Positions on the sky, and the observer's from the barycentre and from the Sun."""

    ra: NDArray
    dec: NDArray
    observer: NDArray
    from_sun: NDArray

    @classmethod
    def of(cls, observations: Observations) -> "Sightings":
        from_sun = heliocentric_observers(observations)
        return cls(observations.ra, observations.dec, observations.observer, from_sun)


class Echoes(NamedTuple):
    """`value` is expected to equal `factors` times the delay and its rate."""

    value: NDArray
    factors: NDArray
    antennas: Antennas

    @classmethod
    def of(cls, radar: Radar) -> "Echoes":
        factors = np.where(radar.is_doppler[:, None], [0.0, -1.0], [SECONDS_PER_DAY, 0.0])
        factors[:, 1] *= np.where(radar.is_doppler, radar.frequency, 0)
        antennas = Antennas.at(radar.tdb, radar.pole, radar.dishes[:, 0], radar.dishes[:, 1])
        return cls(radar.value, factors, antennas)


def optical_residual(state: Array, acceleration: Array, seen: Sightings) -> Array:
    line = sight_line(state, acceleration, seen.observer)
    return offsets(seen.ra, seen.dec, among_stars(line, seen.from_sun))


def radar_residual(state: Array, acceleration: Array, echoes: Echoes) -> Array:
    """A pair like an optical one, with nothing in its second place."""
    computed = jnp.sum(echoes.factors * echo(state, acceleration, echoes.antennas))
    return (echoes.value - computed) * np.array([1, 0])


def perturber_of(observations: Observations) -> str | None:
    """The perturber that these are observations of, if any."""
    some = observations[spread(len(observations), 9)]
    return perturber_seen(some.tdb, some.observer, directions_of(some))
