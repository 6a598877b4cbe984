"""How far each observation is trusted."""

import numpy as np
from numpy.typing import NDArray

from ._observations import Observations

ARCSEC = np.pi / (180 * 3600)

_DIGITAL = list("CcBSsVvDZ")
_YEARS, _ANALOGUE_SIGMAS = (1890, 1950), np.array([10.0, 5.0, 2.5])
_DIGITAL_SIGMA = 1.0


def sigmas(observations: Observations) -> NDArray[np.float64]:
    """The error `(n, 2)` of each position on the sky, in radians: by technique, era and digits."""
    era = np.searchsorted(_YEARS, 2000 + observations.tdb / 365.25)
    digital = np.isin(observations.technique, _DIGITAL)
    typical = np.where(digital, _DIGITAL_SIGMA, _ANALOGUE_SIGMAS[era]) * ARCSEC
    return np.hypot(typical[:, None], observations.resolution / np.sqrt(12))


def crowding(observations: Observations) -> NDArray[np.float64]:
    """The factor on each sigma that makes a site's night count as four observations at most.

    The errors of one night are mostly shared, so they do not average away (Vereš et al. 2017).
    """
    order = np.lexsort((observations.tdb, observations.site))
    site, tdb = observations.site[order], observations.tdb[order]
    night = np.cumsum(np.append(True, (site[1:] != site[:-1]) | (np.diff(tdb) > 1 / 3)))
    factor = np.empty(len(order))
    factor[order] = np.sqrt(np.maximum(np.bincount(night)[night] / 4, 1))
    return factor
