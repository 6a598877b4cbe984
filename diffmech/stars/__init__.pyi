from ._fit import fit_companions
from ._measurements import Measurements
from ._model import Model
from ._outcome import CompanionFit
from ._relativity import PostNewtonian

__all__ = ["CompanionFit", "Measurements", "Model", "PostNewtonian", "fit_companions"]
