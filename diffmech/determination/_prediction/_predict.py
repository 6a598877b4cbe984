"""Where an orbit puts its body on an observer's sky, and how surely."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..._compiler import row_by_row
from ..._errors import InputError
from ..._foreign import utc_texts
from ...sky._astrometry import sight_line
from ...sky._constants import ARCSEC
from ...sky._de440 import body_state
from ...sky._frames import sky_axes
from ...sky._propagation import Floats, Motion
from ...sky._sites import observer_positions, site_position, zeniths
from ...sky._time import parse_utc, utc_to_tdb
from .._brightness import dimming
from .._orbit import Failure, Orbit
from .._two_body import lengths
from ._propagation import Propagation, checked_times, without_failures

_INSTANT = 2.0**-14  # days
_MINUTES_PER_DAY = 1440
_REGION = 0.95  # the probability for which the ellipse of a cloud is made to be right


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


class Observer(NamedTuple):
    """A site at several times: all that the predictions for any number of orbits share."""

    utc: Sequence[str]
    tdb: Floats
    positions: Floats
    velocities: Floats
    to_sun: Floats
    zeniths: Floats | None
    """Not for the geocentre."""

    @classmethod
    def at(cls, site: str, utc: Sequence[str]) -> "Observer":
        if not len(utc):
            raise InputError("no time was given: give at least one, such as 2024-03-01T22:30")
        jd1, jd2 = np.transpose([parse_utc(text) for text in utc])
        tdb = checked_times(utc_to_tdb(jd1, jd2))
        before, now, after = (observer_positions(site, jd1, jd2 + x * _INSTANT) for x in (-1, 0, 1))
        return cls(
            utc=utc,
            tdb=tdb,
            positions=now,
            velocities=(after - before) / (2 * _INSTANT),
            to_sun=body_state("sun", tdb)[0] - now,
            zeniths=zeniths(site, jd1, jd2) if site_position(site).any() else None,
        )


def predict(orbit: Orbit, site: str, utc: Any) -> list[Prediction]:
    """For an MPC site code, at one time or several: `"2029-04-13T21:00"`, or astropy's or pandas's.

    Raises:
        SolveError: If the body has hit the Sun, the Moon or a planet by one of the times.
    """
    observer = Observer.at(site, utc_texts(utc))
    (found,) = predictions(Propagation.of(orbit, observer.tdb), observer)
    return without_failures(found)


def predictions(carried: Propagation, observer: Observer) -> list[list[Prediction | Failure]]:
    """For each orbit and each time."""
    slopes, lines = _sight_lines(carried.motion, observer)
    distances, from_sun = lengths(lines), lines - observer.to_sun
    seen = lines / distances[..., None]
    axes = sky_axes(seen)
    to_sky = axes / (distances * ARCSEC)[..., None, None]
    across = carried.motion.states[..., 3:] - observer.velocities
    rates = np.einsum("...ij,...j->...i", to_sky, across) / _MINUTES_PER_DAY

    covariances = np.full((*distances.shape, 2, 2), np.nan)
    if carried.roots is not None:
        on_sky = to_sky @ slopes @ carried.roots[:, :, :6]
        covariances = on_sky @ on_sky.mT
    for number, cloud in carried.clouds.items():
        members = _sight_lines(cloud.motion, observer)[1]
        for row in np.flatnonzero(np.isfinite(members[..., 0]).any(axis=0)):
            alive = members[np.isfinite(members[:, row, 0]), row]
            covariances[number, row] = _scatter(alive, seen[number, row], axes[number, row])
    east, north = np.sqrt(covariances[..., 0, 0]), np.sqrt(covariances[..., 1, 1])

    x, y, z = np.moveaxis(seen, -1, 0)
    brightness = np.array([[each.absolute_magnitude, each.slope] for each in carried.orbits], float)
    magnitudes = brightness[:, :1] + dimming(from_sun, lines, brightness[:, 1:])
    up = np.nan if observer.zeniths is None else observer.zeniths
    columns = {
        "ra_deg": np.degrees(np.arctan2(y, x) % (2 * np.pi)),
        "dec_deg": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "sigma_ra_arcsec": east,
        "sigma_dec_arcsec": north,
        "correlation": covariances[..., 0, 1] / np.where(east * north == 0, 1, east * north),
        "ra_rate_arcsec_min": rates[..., 0],
        "dec_rate_arcsec_min": rates[..., 1],
        "distance_au": distances,
        "sun_distance_au": lengths(from_sun),
        "elongation_deg": _degrees_from(seen, observer.to_sun / lengths(observer.to_sun)[:, None]),
        "altitude_deg": 90 - _degrees_from(seen, up),
        "v_mag": magnitudes.round(2),
    }
    table = np.stack([columns[name] for name in Prediction._fields[1:]], axis=-1)
    cells, reached = np.where(np.isnan(table), np.array(None), table).tolist(), carried.reached
    return [
        [
            Prediction(utc, *own[row]) if reached[number, row] else carried.failure(number, row)
            for row, utc in enumerate(observer.utc)
        ]
        for number, own in enumerate(cells)
    ]


def _sight_lines(motion: Motion, observer: Observer) -> tuple[Floats, Floats]:
    """Their derivatives with respect to the states, and the lines, for each body and time."""
    count, times, _ = motion.states.shape
    states, accelerations = motion.states.reshape(-1, 6), motion.accelerations.reshape(-1, 3)
    slopes, lines = _lines(states, accelerations, np.tile(observer.positions, (count, 1)))
    return slopes.reshape(count, times, 3, 6), lines.reshape(count, times, 3)


def _degrees_from(directions: Floats, others: Floats | float) -> Floats:
    return np.degrees(np.arccos(np.clip(np.sum(directions * others, axis=-1), -1, 1)))


@row_by_row(128)
def _lines(state: Array, acceleration: Array, observer: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (sight_line(x, acceleration, observer),) * 2, has_aux=True)(state)


def _scatter(lines: NDArray, centre: NDArray, axes: NDArray) -> NDArray:
    """The covariance of directions about `centre` in arcseconds, along great circles.

    It is their second moments, enlarged if the ellipse that would hold 95% of a Gaussian holds less
    of them: a cloud is often curved, or in several pieces.
    """
    across = lines @ axes.T
    angles = np.arctan2(lengths(across), lines @ centre) / ARCSEC
    offsets = across * (angles / (lengths(across) + 1e-300))[:, None]
    moments = offsets.T @ offsets / len(offsets)
    chi2 = np.sort(np.sum(offsets @ np.linalg.pinv(moments) * offsets, axis=1))
    # One more draw, such as the truth, falls below the k-th of n with the probability k / (n + 1).
    rank = min(math.ceil(_REGION * (len(chi2) + 1)), len(chi2))
    return moments * max(chi2[rank - 1] / (-2 * np.log(1 - _REGION)), 1)
