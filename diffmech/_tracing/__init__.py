"""Reading and rewriting traced functions, so that plain `jnp` code runs as tuned code does."""

from ._program import Program, trace
from ._scalar_loop import scalar_loop
from ._series import NotAnalyticError, Series, as_arithmetic, expand, free_choice, times
from ._sparsity import first_dependence
from ._staged import Staged, stage

__all__ = [
    "NotAnalyticError",
    "Program",
    "Series",
    "Staged",
    "as_arithmetic",
    "expand",
    "first_dependence",
    "free_choice",
    "scalar_loop",
    "stage",
    "times",
    "trace",
]
