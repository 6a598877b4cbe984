"""Reading and rewriting traced functions, so that plain `jnp` code runs as tuned code does."""

from ._program import Program, trace
from ._sparsity import first_dependence
from ._staged import Staged, stage

__all__ = ["Program", "Staged", "first_dependence", "stage", "trace"]
