"""All that `diffmech fit` does for one object, in a form that can be sent to another process."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._errors import SolveError
from ..determination import Observations, OrbitFit
from ..determination._catalogues._fits import Linked, failure, fit_linked
from ..determination._fitting._search import Progress
from ..io import orbit_record
from ..io._orbits._mpc_line import mpc_lines
from ..io._orbits._records import json_lines
from ..io._residuals import residual_rows
from ..sky._model import Model
from ._report import report

if TYPE_CHECKING:
    import optax

_ADAMS_RATE = 0.1  # in units of the distance to the minimum


class Written(NamedTuple):
    failed: bool
    record: str
    report: str
    mpc: str
    residuals: str
    fit: OrbitFit | None


@dataclasses.dataclass(frozen=True)
class FitTask:
    """The options of the fit, and then which results are wanted besides the record."""

    epoch: float | None
    optimizer: str
    nongrav: tuple[str, ...]
    law: str | None
    samples: int
    mpc: bool
    residuals: bool
    plot: bool

    def __call__(self, item: Linked, progress: Progress = lambda stage: None) -> Written:
        options = {"epoch_jd_tdb": self.epoch, "nongrav": self.nongrav, "law": self.law}
        fit = fit_linked(item, progress=progress, optimizer=_optimizer(self.optimizer), **options)
        if self.samples and fit.orbit is not None:
            progress(f"{fit.observations.object}: sampling the posterior")
            fit = _sampled(fit, self.samples)
        return self._written(fit)

    def lost(self, item: Linked, error: BaseException) -> Written:
        return self._written(failure(item, error))

    def fingerprint(self, objects: Sequence[Observations]) -> str:
        """The same for two runs only if they would write the same."""
        version = importlib.metadata.version("diffmech")
        found = hashlib.sha256(f"{version} {Model().describe()} {self}".encode())
        for seen in objects:
            found.update(f"{seen.object} {seen.set_aside}".encode())
            for column in (*seen._columns().values(), *seen.radar._columns().values()):
                found.update(np.ascontiguousarray(column).tobytes())
        return found.hexdigest()

    def _written(self, fit: OrbitFit) -> Written:
        record = orbit_record(fit)
        return Written(
            *(fit.status == "failed", json_lines([record]), report(record, fit)),
            mpc=mpc_lines([fit.orbit]) if self.mpc and fit.orbit else "",
            residuals=residual_rows(fit) if self.residuals else "",
            fit=fit if self.plot else None,
        )


@functools.cache  # so that every object finds its steps compiled
def _optimizer(name: str) -> "optax.GradientTransformation | None":
    if name not in ("adam", "lbfgs"):
        return None
    import optax  # which is slow to import

    return optax.adam(_ADAMS_RATE) if name == "adam" else optax.lbfgs()


def _sampled(fit: OrbitFit, samples: int) -> OrbitFit:
    """With a posterior; or where there can be none, with the reason and still the orbit."""
    from ..determination._fitting._posterior import with_posterior

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The chains")  # the record says so
            return with_posterior(fit, samples, seed=0)
    except SolveError as error:
        warnings.warn(f"{fit.observations.object} has no posterior. {error}", stacklevel=1)
        return fit
