"""One object's optical astrometry, ready to be fitted."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class SetAside:
    """A line of a file that was not turned into an observation, and why."""

    source: str
    line: int
    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """One object's positions on the sky, as columns sorted by time."""

    object: str
    tdb: NDArray[np.float64]
    """`(n,)` TDB days since J2000 at which the light arrived."""
    ra: NDArray[np.float64]
    """`(n,)` astrometric right ascension in the ICRF, radians."""
    dec: NDArray[np.float64]
    """`(n,)` declination, radians."""
    observer: NDArray[np.float64]
    """`(n, 3)` barycentric position of the observer, au."""
    site: NDArray[np.str_]
    """`(n,)` MPC site code."""
    technique: NDArray[np.str_]
    """`(n,)` the MPC's letter for the technique (column 15), or a blank."""
    catalogue: NDArray[np.str_]
    """`(n,)` the MPC's letter for the star catalogue (column 72), or a blank."""
    resolution: NDArray[np.float64]
    """`(n, 2)` the unit of the last digit written, in RA cos(dec) and in dec, radians."""
    source: NDArray[np.str_]
    """`(n,)` the file each observation came from."""
    line: NDArray[np.int64]
    """`(n,)` its line in that file, counted from 1."""
    set_aside: tuple[SetAside, ...] = ()

    def __len__(self) -> int:
        return len(self.tdb)

    def __getitem__(
        self, index: int | slice | Sequence[int] | NDArray[np.integer] | NDArray[np.bool_]
    ) -> "Observations":
        """The rows that an index array, mask or slice picks, in its order, with all `set_aside`."""
        rows = [index] if isinstance(index, int | np.integer) else index
        names = {field.name for field in dataclasses.fields(self)} - {"object", "set_aside"}
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in names})
