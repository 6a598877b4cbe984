"""An orbit: a state at an epoch, with what is known of its quality."""

import dataclasses
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Status = Literal["ok", "poorly_constrained", "failed"]


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit:
    """A barycentric ICRF `state` in au and au/day at a Julian date in TDB."""

    epoch_jd_tdb: float
    state: NDArray[np.float64]
    covariance: NDArray[np.float64] | None = None
    """Of `state`."""
    object: str = ""
