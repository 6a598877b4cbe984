from ._fit import Fit, fit, log_density
from ._posterior import Posterior
from ._shooting import fit_trajectory

__all__ = ["Fit", "Posterior", "fit", "fit_trajectory", "log_density"]
