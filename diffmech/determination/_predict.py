"""Where an orbit puts its body on an observer's sky, and how surely."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._compiler import row_by_row
from .._errors import InputError, SolveError
from .._foreign import utc_texts
from ..sky._astrometry import sight_line
from ..sky._constants import ARCSEC
from ..sky._de440 import body_state
from ..sky._frames import sky_axes
from ..sky._sites import observer_positions, site_position, zeniths
from ..sky._time import parse_utc, utc_to_tdb
from ._brightness import dimming
from ._journey import Journey
from ._orbit import Orbit
from ._two_body import lengths

_INSTANT = 2.0**-14  # days


class Prediction(NamedTuple):
    """The astrometric ICRF position at one time. What the orbit cannot tell is `None`."""

    utc: str
    ra_deg: float
    dec_deg: float
    sigma_ra_arcsec: float | None
    """On the sky, so with the factor cos(dec)."""
    sigma_dec_arcsec: float | None
    correlation: float | None
    ra_rate_arcsec_min: float
    """With that factor too."""
    dec_rate_arcsec_min: float
    distance_au: float
    sun_distance_au: float
    elongation_deg: float
    altitude_deg: float | None
    """Without refraction."""
    v_mag: float | None


def predict(orbit: Orbit, site: str, utc: Any) -> list[Prediction]:
    """For an MPC site code, at one time or several: `"2029-04-13T21:00"`, or astropy's or pandas's.

    Raises:
        SolveError: If the body has hit the Sun, the Moon or a planet by one of the times.
    """
    found = predictions(orbit, site, utc_texts(utc))
    for problem in found:
        if isinstance(problem, str):
            raise SolveError(f"{problem}: ask for a time before that")
    return [x for x in found if not isinstance(x, str)]


def predictions(orbit: Orbit, site: str, utc: Sequence[str]) -> list[Prediction | str]:
    """With the reason in place of each that cannot be made."""
    if not len(utc):
        raise InputError("no time was given: give at least one, such as 2024-03-01T22:30")
    jd1, jd2 = np.transpose([parse_utc(text) for text in utc])
    tdb, observers = utc_to_tdb(jd1, jd2), observer_positions(site, jd1, jd2)
    journey = Journey(orbit, tdb)
    slopes, lines = _lines(journey.motion.states, journey.motion.accelerations, observers)
    distances = lengths(lines)
    seen = lines / distances[:, None]
    axes = sky_axes(seen)
    to_sky = axes / (distances * ARCSEC)[:, None, None]
    velocities = (
        observer_positions(site, jd1, jd2 + _INSTANT)
        - observer_positions(site, jd1, jd2 - _INSTANT)
    ) / (2 * _INSTANT)
    rates = np.einsum("nij,nj->ni", to_sky, journey.motion.states[:, 3:] - velocities) / 1440
    sun = body_state("sun", tdb)[0] - observers
    elongations = np.degrees(np.arccos(np.clip(np.sum(seen * sun, axis=1) / lengths(sun), -1, 1)))
    altitudes = np.degrees(
        np.arcsin(np.clip(np.sum(seen * zeniths(site, jd1, jd2), axis=1), -1, 1))
    )
    magnitudes = dimming(lines - sun, lines, orbit.slope)
    members = np.array([_lines(x.states, x.accelerations, observers)[1] for x in journey.members])

    def prediction(i: int) -> Prediction:
        covariance = journey.covariance(journey.motion.partials[i])
        if covariance is not None:
            covariance = to_sky[i] @ slopes[i] @ covariance[:6, :6] @ (to_sky[i] @ slopes[i]).T
        if len(members) and (alive := np.isfinite(members[:, i, 0])).any():
            covariance = _scatter(members[alive, i], seen[i], axes[i])
        x, y, z = seen[i]
        angles = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
        height = float(altitudes[i]) if site_position(site).any() else None
        h = orbit.absolute_magnitude
        sizes = map(float, (*rates[i], distances[i], lengths(lines - sun)[i], elongations[i]))
        magnitude = None if h is None else round(h + float(magnitudes[i]), 2)
        values = utc[i], *angles.tolist(), *_errors(covariance), *sizes, height, magnitude
        return Prediction._make(values)

    return [journey.problem(i) or prediction(i) for i in range(len(utc))]


@row_by_row(128)
def _lines(state: Array, acceleration: Array, observer: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (sight_line(x, acceleration, observer),) * 2, has_aux=True)(state)


def _scatter(lines: NDArray, centre: NDArray, axes: NDArray) -> NDArray:
    """The second moments of directions about `centre` in arcseconds, along great circles."""
    across = lines @ axes.T
    angles = np.arctan2(lengths(across), lines @ centre) / ARCSEC
    offsets = across * (angles / (lengths(across) + 1e-300))[:, None]
    return offsets.T @ offsets / len(offsets)


def _errors(covariance: NDArray | None) -> tuple[float | None, float | None, float | None]:
    if covariance is None:
        return None, None, None
    east, north = np.sqrt(np.abs(np.diag(covariance))).tolist()
    return east, north, float(covariance[0, 1]) / (east * north or 1)
