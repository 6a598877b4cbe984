"""A star's companions, from radial velocities and places on the sky."""

from ._fit import SystemFit, fit_system
from ._measurements import Measurements
from ._model import Model
from ._relativity import PostNewtonian

__all__ = ["Measurements", "Model", "PostNewtonian", "SystemFit", "fit_system"]
