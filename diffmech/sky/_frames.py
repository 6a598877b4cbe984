"""The rotation from the ICRF to the ecliptic in which orbital elements are published."""

import numpy as np

OBLIQUITY = float(np.deg2rad(84381.448 / 3600))
"""The IAU 1976 obliquity at J2000, which defines JPL's and the MPC's ecliptic."""

ICRF_TO_ECLIPTIC = np.array(
    [
        [1.0, 0.0, 0.0],
        [0.0, np.cos(OBLIQUITY), np.sin(OBLIQUITY)],
        [0.0, -np.sin(OBLIQUITY), np.cos(OBLIQUITY)],
    ]
)
"""`ICRF_TO_ECLIPTIC @ r` is `r` in the J2000 ecliptic frame; the transpose goes back."""
ICRF_TO_ECLIPTIC.setflags(write=False)
