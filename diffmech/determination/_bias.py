"""The systematic errors of star catalogues, by place on the sky (Eggl et al. 2020)."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..sky._constants import ARCSEC
from ._observations import Observations

# As at JPL: ACT, Tycho-2, Gaia DR1 and UCAC5, which older tables list under Gaia DR3's letter.
_LEFT_ALONE = "lgUYW"


@dataclasses.dataclass(frozen=True, eq=False)
class BiasTable:
    """JPL's corrections for star catalogues."""

    catalogues: str
    """The MPC's letters for those that it lists."""
    _side: int
    _tile: Callable[[int], NDArray[np.float64]] = dataclasses.field(repr=False)

    def correct(self, observations: Observations) -> Observations:
        """With each catalogue's bias taken out, in place of any that was taken out before."""
        dec = observations.dec + observations.bias[:, 1]
        ra = observations.ra + observations.bias[:, 0] / np.cos(dec)
        bias, tiles = np.zeros_like(observations.bias), ring_tiles(self._side, ra, dec)
        for row, letter in enumerate(observations.catalogue.tolist()):
            if letter in self.catalogues and letter not in _LEFT_ALONE:
                at_j2000, motion = self._tile(int(tiles[row]))[self.catalogues.index(letter)]
                bias[row] = (at_j2000 + motion * observations.tdb[row] / 365.25 / 1000) * ARCSEC
        ra, dec = (ra - bias[:, 0] / np.cos(dec)) % (2 * np.pi), dec - bias[:, 1]
        return dataclasses.replace(observations, ra=ra, dec=dec, bias=bias)


def ring_tiles(side: int, ra: NDArray, dec: NDArray) -> NDArray[np.int64]:
    """The numbers of HEALPix tiles, counted along rings from the north (Górski et al. 2005)."""
    z, quarters = np.sin(dec), ra % (2 * np.pi) / (np.pi / 2)

    rising, falling = (np.floor(side * (0.5 + quarters + s * z)) for s in (-0.75, 0.75))
    ring = side + 1 + rising - falling
    place = (rising + falling - side + 2 - ring % 2) // 2 % (4 * side)
    belt = 2 * side * (side - 1) + (ring - 1) * 4 * side + place

    width, part = side * np.sqrt(3 * (1 - np.abs(z))), quarters % 1
    ring = np.floor(part * width) + np.floor((1 - part) * width) + 1
    place = np.floor(quarters * ring) % (4 * ring)
    cap = np.where(z > 0, 2 * ring * (ring - 1), 12 * side**2 - 2 * ring * (ring + 1)) + place
    return np.where(np.abs(z) <= 2 / 3, belt, cap).astype(np.int64)
