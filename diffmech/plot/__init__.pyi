from ._companions import companions
from ._corner import corner
from ._orbit_fit import orbit_fits
from ._sky_track import sky_track

__all__ = ["companions", "corner", "orbit_fits", "sky_track"]
