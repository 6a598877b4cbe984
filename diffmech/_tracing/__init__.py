"""Reading and rewriting traced functions, so that plain `jnp` code runs as tuned code does."""

from ._extremes import with_steady_extremes
from ._latch import Feature, Hold, Kinds, Latch, Modes, Record, Switch, beyond, is_kind, walls
from ._piecewise import Piecewise
from ._program import Program, trace
from ._scalar_loop import scalar_loop
from ._series import NotAnalyticError, Series, as_arithmetic, expand, free_choice, times
from ._sparsity import first_dependence
from ._staged import Packing, Staged, StagedTree, stage, stage_tree
from ._switch_rules import WHOLE

__all__ = [
    "WHOLE",
    "Feature",
    "Hold",
    "Kinds",
    "Latch",
    "Modes",
    "NotAnalyticError",
    "Packing",
    "Piecewise",
    "Program",
    "Record",
    "Series",
    "Staged",
    "StagedTree",
    "Switch",
    "as_arithmetic",
    "beyond",
    "expand",
    "first_dependence",
    "free_choice",
    "is_kind",
    "scalar_loop",
    "stage",
    "stage_tree",
    "times",
    "trace",
    "walls",
    "with_steady_extremes",
]
