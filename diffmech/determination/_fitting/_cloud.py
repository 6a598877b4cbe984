"""The orbits that remain possible when the observations constrain them poorly."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ...sky._propagation import follow
from .._first._ranging import CLOUD_SIZE, FASTEST, Ranging
from ._correction import Solution
from ._verdict import escape_speed, has_rival, looseness

_NARROW, _MEANINGFUL = 0.1, 0.3  # of `looseness`
_MISFIT = 25.0  # in χ²: a cloud this much worse than the best orbit has missed it
_PERTURBED = 30.0  # days, after which the planets' pull shows


def possible_orbits(best: Solution, rivals: list[NDArray]) -> tuple[Solution, NDArray | None]:
    """The orbit to report, and a cloud of states at its epoch.

    That orbit is `best`, unless least squares is too loose to mean anything: then it is the one in
    the middle of the cloud.
    """
    arc, used = best.arc, best.used[~best.arc.is_radar]
    optical = np.flatnonzero(used)
    ranging = Ranging(arc.observations[used], best.trust.whitening(arc, best.point).rows[optical])
    motion = follow(best.guess.model, best.guess.epoch, best.guess.state, np.array([ranging.epoch]))
    state, loose = motion.states[0], looseness(best).max()
    meaningful = best.converged and loose < _MEANINGFUL and escape_speed(best) < FASTEST
    narrow = meaningful and loose < _NARROW and not has_rival(best, rivals)
    if narrow or (meaningful and np.ptp(ranging.dt) > _PERTURBED):
        ranging.agree_with(state, best.point.residuals[optical])

    linear = None
    if best.root is not None:
        draws = best.root @ ranging.rng.normal(size=(best.root.shape[1], CLOUD_SIZE))
        linear = state + (motion.partials[0] @ draws).T
    residuals = best.point.residuals[optical][ranging.rows, :, None]
    allowed = np.sum((ranging.whitening @ residuals) ** 2) + _MISFIT
    moved = best.guess._replace(epoch=ranging.epoch, state=state)
    # Ranging knows nothing of radar.
    for broad in () if best.used[arc.is_radar].any() else (False, True) if narrow else (True,):
        cloud = ranging.explore(CLOUD_SIZE) if broad or linear is None else ranging.near(linear)
        if np.median(cloud.chi2) < allowed:
            linear = ranging.scattered(cloud.pick(cloud.chi2 < allowed + _MISFIT))
            moved = moved if meaningful else moved._replace(state=ranging.typical(cloud))
            break
    point = arc.linearised(moved, best.point.rows)
    return (best, None) if point is None else (dataclasses.replace(best, point=point), linear)
