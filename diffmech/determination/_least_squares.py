"""Levenberg-Marquardt for an orbit, which integrates again only where the linear model fails.

It is driven from NumPy and not by `diffmech.fit`, so that one compiled integration serves arcs of
every length, and the many small changes of weights cost no integration at all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._arc import Arc, Point

_MOST_STEPS, _MOST_SETBACKS, _CORRECTORS = 40, 4, 2
_LARGEST_REACH = 0.7
_FAINTEST = 1e-13  # of the strongest direction: the data do not see a weaker one


class Linear(NamedTuple):
    """Weighted residuals near a point, whose scaled Jacobian is `U diag(strengths) axes`."""

    chi2: float
    excess: NDArray  # the part of the residuals that a step can remove
    strengths: NDArray
    axes: NDArray  # (k, p), back in the parameters' own units, with zeros for the fixed ones

    @classmethod
    def of(cls, point: Point, whitening: NDArray, free: NDArray[np.bool_]) -> "Linear":
        residuals = (whitening @ point.residuals[:, :, None]).ravel()
        jacobian = (whitening @ point.partials).reshape(len(residuals), -1)[:, free]
        scale = np.linalg.norm(jacobian, axis=0) + 1e-300
        u, strengths, found = np.linalg.svd(jacobian / scale, full_matrices=False)
        seen = strengths > _FAINTEST * strengths[0]
        axes = np.zeros((seen.sum(), len(free)))
        axes[:, free] = found[seen] / scale
        return cls(residuals @ residuals, residuals @ u[:, seen], strengths[seen], axes)

    @property
    def distance(self) -> float:
        """How many sigmas away the minimum lies."""
        return float(np.linalg.norm(self.excess))

    @property
    def root(self) -> NDArray:
        """`(p, k)`, whose product with its transpose is the covariance."""
        return self.axes.T / self.strengths

    def step(self, damping: float = 0.0) -> NDArray:
        return -(self.excess * self.strengths / (self.strengths**2 + damping)) @ self.axes


def minimise(
    arc: Arc, point: Point, whitening: NDArray, free: NDArray[np.bool_], linear_reach: float
) -> tuple[Point, bool]:
    """The best point found, and whether it is a minimum.

    A step that moves the body by less than `linear_reach` of its distance is taken on trust.
    """
    here, damping, setbacks = Linear.of(point, whitening, free), 0.0, 0
    for _ in range(_MOST_STEPS):
        if point.reach(step := here.step()) < linear_reach:
            return point.shifted(step), True
        scatter = np.sqrt(max(here.chi2 / whitening.shape[0] / 2, 1))
        if here.distance < 1e-3 * scatter and not point.strayed:
            return point, True
        while point.reach(here.step(damping)) > _LARGEST_REACH:
            damping = _more(damping, here)
        # The valley of χ² is curved: a step that climbs its side is given the chance to come down.
        trial, there = point, here
        for _ in range(1 + _CORRECTORS):
            step = there.step(damping)
            found = arc.point(trial.guess.moved(step), point.rows)
            if found is None:
                break
            trial, there = found, Linear.of(found, whitening, free)
            if there.chi2 < here.chi2 + (here.distance < 0.3 * scatter) * 1e-2 * scatter**2:
                break
            if trial.reach(there.step(damping)) > _LARGEST_REACH:
                break
        gain = here.chi2 - there.chi2
        if gain > 0 or (gain > -1e-2 * scatter**2 and there.distance < here.distance / 2):
            point, here = trial, there
        if gain > 1e-3 * scatter**2 + 1e-3 * here.chi2 * (scatter > 30):
            damping, setbacks = damping / 30 * (damping > here.strengths[-1] ** 2 / 10), 0
        elif (setbacks := setbacks + 1) == _MOST_SETBACKS or here.distance < 0.03 * scatter:
            break
        elif gain <= 0:
            damping = _more(_more(damping, here), here)
    return point, here.distance < 0.3 * scatter


def _more(damping: float, here: Linear) -> float:
    return max(3 * damping, here.strengths[-1] ** 2 / 3)
