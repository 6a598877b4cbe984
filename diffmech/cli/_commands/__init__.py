"""Each command's arguments. Its work is imported only when it is run, so that help is quick."""

from ._files import convert, fetch
from ._fit import fit
from ._predict import predict
from ._propagate import propagate
from ._stars import rv, visual

__all__ = ["convert", "fetch", "fit", "predict", "propagate", "rv", "visual"]
