"""An asteroid's magnitude in the H-G system."""

import numpy as np
from numpy.typing import NDArray

from ._two_body import lengths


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
