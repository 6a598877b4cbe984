from ._companions import companions
from ._corner import corner
from ._orbit_fit import orbit_fits

__all__ = ["companions", "corner", "orbit_fits"]
