"""Magnitudes: an asteroid's in the H-G system, and a comet's total."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ._orbit import Orbit
from ._two_body import lengths


def apparent_magnitudes(
    orbits: Sequence[Orbit], from_sun: NDArray, from_observer: NDArray
) -> NDArray[np.float64]:
    """`(orbits, times)`, by a comet's law where an orbit has one; NaN where it has neither."""
    laws = [[x.absolute_magnitude, x.slope, x.comet_magnitude, x.comet_slope] for x in orbits]
    h, g, m1, k1 = np.array(laws, float).T[..., None]
    total = m1 + 5 * np.log10(lengths(from_observer)) + k1 * np.log10(lengths(from_sun))
    return np.where(np.isnan(m1), h + dimming(from_sun, from_observer, g), total)


def dimming(
    from_sun: NDArray, from_observer: NDArray, slope: NDArray | float
) -> NDArray[np.float64]:
    """The apparent magnitude less the absolute one."""
    distances = lengths(from_sun) * lengths(from_observer)
    phase = np.arccos(np.clip(np.sum(from_sun * from_observer, axis=-1) / distances, -1, 1))
    first, second = (np.exp(-a * np.tan(phase / 2) ** b) for a, b in ((3.33, 0.63), (1.87, 1.22)))
    return 5 * np.log10(distances) - 2.5 * np.log10(
        np.maximum(first + slope * (second - first), 1e-9)
    )
