"""Many objects fitted together, with some parameters of the forces in common.

The design matrix is block-diagonal but for the shared columns. Each object's own parameters are
projected out of those (Helmert's blocking), so a step costs one integration for each object, and
what is left to solve is only as large as the shared parameters are many.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError, SolveError
from ..._foreign import julian_dates
from ...sky._constants import J2000
from ...sky._de440 import require_covered
from ...sky._model import Model
from ...sky._terms import DistanceLaw, ForceTerm
from .._observations import Observations
from .._outcome import OrbitFit
from .._requirements import nongrav_names, shortage
from ._arc import Linearisation
from ._conclusion import outcome
from ._correction import FINE_REACH, Solution, settle_from
from ._determine import solve
from ._least_squares import NEAR, LeastSquares, levenberg_marquardt
from ._search import Method, Progress
from ._verdict import doubts

_MOST_STEPS = 20
_SETTLED = 0.02  # sigmas: a step of the shared parameters that is not worth an integration
# The share of a shared column that must be left once the orbits have absorbed what they can. The
# partials are not known better than this.
_LEAST_SEEN = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class JointFit:
    """The shared parameters, and each object's orbit with them."""

    terms: tuple[ForceTerm, ...]
    """The shared terms, with their fitted values."""
    names: tuple[str, ...]
    """One for each of their numbers, in the order of `values`."""
    values: NDArray[np.float64]
    covariance: NDArray[np.float64]
    """Of `values`, allowing for the uncertainty of every orbit."""
    fits: tuple[OrbitFit, ...]
    """One for each object, in order. The covariance of one that took part has the shared values."""
    took_part: NDArray[np.bool_]
    """False for an object whose own orbit is not `ok`. Its fit is with the starting values."""

    @property
    def sigmas(self) -> NDArray[np.float64]:
        return np.sqrt(np.diag(self.covariance))

    def __repr__(self) -> str:
        rows = zip(self.names, self.values, self.sigmas, strict=True)
        heading = f"JointFit of {self.took_part.sum()} of {len(self.fits)} objects"
        return "\n  ".join(
            [heading, *(f"{name:24}{x:18.10e} +/- {sigma:.1e}" for name, x, sigma in rows)]
        )


class _Reduced(NamedTuple):
    """One object's least squares, in terms of the shared parameters alone."""

    own_root: NDArray
    """`(p, k)` a root of the covariance of its own parameters, if the shared ones are known."""
    response: NDArray
    """`(p, s)` how all its best parameters move with the shared ones."""
    triangle: NDArray
    """The QR factor of the shared columns and the residuals, once its own are projected out."""
    sizes: NDArray
    """`(s,)` the squared lengths of the shared columns before that."""

    @classmethod
    def of(cls, solution: Solution, shared: int) -> "_Reduced":
        residuals, design_matrix = solution.point.whitened(solution.whitening)
        root = LeastSquares.solved(residuals, design_matrix, solution.free).root
        columns = np.column_stack([design_matrix[:, -shared:], residuals])
        # Orthonormal but for rounding, which the ill-conditioning of an orbit magnifies.
        basis, rounding = np.linalg.qr(design_matrix @ root)
        absorbed = basis.T @ columns
        response = -root @ np.linalg.solve(rounding, absorbed[:, :-1])
        response[-shared:] = np.eye(shared)
        triangle = np.linalg.qr(columns - basis @ absorbed).R
        return cls(root, response, triangle, np.sum(columns[:, :-1] ** 2, axis=0))


def fit_jointly(
    objects: Iterable[Observations],
    shared: Sequence[ForceTerm],
    *,
    epoch_jd_tdb: float | None = None,
    nongrav: str | Sequence[str] = (),
    law: str | DistanceLaw | None = None,
    terms: Sequence[ForceTerm] = (),
    progress: Progress = lambda stage: None,
) -> JointFit:
    """Fit every object's orbit and the `shared` terms together, at a cost linear in their number.

    Each orbit is first found as by `fit_orbit`, with the shared terms at their starting values.
    Weights and outliers are reviewed as those values move.

    Args:
        shared: Such as `diffmech.sky.perturber_mass("jupiter")`, `diffmech.sky.solar_j2()`, or your
            own.
        terms: Like `nongrav`, these have other values for each object.

    Raises:
        SolveError: If the observations do not determine the shared values, or no minimum is found.
    """
    if isinstance(objects, Observations):
        raise InputError("these are one object's observations: give a list")
    shared = (shared,) if isinstance(shared, ForceTerm) else tuple(shared)
    if not all(isinstance(x, ForceTerm) for x in shared) or not Model(None, shared).names:
        raise InputError("give at least one shared term, such as diffmech.sky.solar_j2()")
    if (epoch_jd_tdb := julian_dates(epoch_jd_tdb)) is not None:
        require_covered(epoch_jd_tdb - J2000)
    names, own_names = Model(None, shared).names, nongrav_names(nongrav)
    forces, objects = Model(None, (*terms, *shared)), list(objects)

    fits, solutions = dict[int, OrbitFit](), dict[int, Solution]()
    for number, observations in enumerate(objects):
        progress(f"fitting object {number + 1} of {len(objects)} alone")
        if isinstance(observations, Observations) and (problem := shortage(observations)):
            fits[number] = OrbitFit._failed(observations, problem, forces)
            continue
        search, found = solve(observations, own_names, law, forces.terms, Method(), held=names)
        if found and not doubts(found[0]) and (len(found) == 1 or outcome(found).ok):
            solutions[number] = found[0]
        elif found:
            fits[number] = outcome(found, epoch_jd_tdb)
        else:
            fits[number] = OrbitFit._failed(search.arc.observations, search.failure(), search.model)
    if not solutions:
        raise SolveError("no object has a well-determined orbit: see what fit_orbits says of each")

    best, reduced, root = _minimum(list(solutions.values()), names, progress)
    for number, solution, own in zip(solutions, best, reduced, strict=True):
        fitted = solution.free | (np.arange(len(solution.free)) >= len(solution.free) - len(names))
        whole = np.hstack([own.own_root, own.response @ root])
        fits[number] = outcome([solution.with_covariance(fitted, whole)], epoch_jd_tdb)
    model = best[0].guess.model
    return JointFit(
        terms=model.terms[-len(shared) :],
        names=names,
        values=model.values[-len(names) :],
        covariance=root @ root.T,
        fits=tuple(fits[number] for number in range(len(objects))),
        took_part=np.isin(np.arange(len(objects)), list(solutions)),
    )


def _minimum(
    solutions: list[Solution], names: Sequence[str], progress: Progress
) -> tuple[list[Solution], list[_Reduced], NDArray]:
    """By Gauss-Newton, with every orbit fitted again at each step; and the covariance's root."""
    for count in range(1, _MOST_STEPS + 1):
        progress(f"fitting {len(solutions)} objects together, step {count}")
        reduced = [_Reduced.of(solution, len(names)) for solution in solutions]
        problem = _of_shared(reduced, names)
        # Outliers that come and go can keep the minimum moving by a little, and for ever.
        if problem.sigmas_from_minimum < (_SETTLED if count < _MOST_STEPS / 2 else NEAR):
            return solutions, reduced, problem.root
        solutions = _stepped(solutions, reduced, problem.step())
    raise SolveError(
        f"{', '.join(names)} did not settle in {_MOST_STEPS} steps: start from better values"
    )


def _of_shared(reduced: Sequence[_Reduced], names: Sequence[str]) -> LeastSquares:
    rows = np.vstack([x.triangle for x in reduced])
    sizes = np.sqrt(sum(x.sizes for x in reduced)) + 1e-300
    _, strengths, axes = np.linalg.svd(rows[:, :-1] / sizes, full_matrices=False)
    if len(strengths) < len(names) or strengths[-1] < _LEAST_SEEN:
        raise SolveError(
            f"these observations do not determine {names[np.abs(axes[-1]).argmax()]}, since the "
            "orbits or the other terms can make up for it: leave it out, or add other objects"
        )
    return LeastSquares.solved(rows[:, -1], rows[:, :-1], np.ones(len(names), bool))


def _stepped(
    solutions: Sequence[Solution], reduced: Sequence[_Reduced], step: NDArray
) -> list[Solution]:
    """Each fitted again after the `step`, or after as much of it as every one can follow."""
    for share in 0.25 ** np.arange(4):
        moved = []
        for solution, own in zip(solutions, reduced, strict=True):
            change, point = own.response @ (share * step), solution.point
            if point.reach(change) < FINE_REACH:
                start: Linearisation | None = point.shifted(change)
            else:
                start = solution.arc.linearised(point.guess.shifted(change), point.rows)
            found = start and settle_from(
                levenberg_marquardt, solution.arc, start, solution.trust, solution.free
            )
            if not (found and found.passable):
                break
            moved.append(found)
        else:
            return moved
    raise SolveError(
        f"the orbit of {solution.arc.observations.object} is lost when the shared values move: "
        "start from better values, or leave that object out"
    )
