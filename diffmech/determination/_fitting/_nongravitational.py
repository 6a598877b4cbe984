"""Trying non-gravitational terms unasked, where gravity alone leaves something to explain."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...sky._constants import NONGRAV_NAMES
from ...sky._terms import NonGravitational
from ._correction import Solution
from ._generalised import with_shared_errors
from ._misfit import SIGNIFICANT, misfit
from ._rejections import strays
from ._search import Search
from ._verdict import doubts

_SHORTEST_ARC = 60.0  # days: no shorter one shows a non-gravitational force
# χ² of the terms by their own covariance, for one and for three, as rare as `SIGNIFICANT` sigmas.
_LEAST_CHI2 = {1: SIGNIFICANT**2, 3: 22.1}
# In au/day²: above any comet's; a very active comet's; and several times the Yarkovsky effect on
# an asteroid of absolute magnitude 20, which is inversely as its diameter.
_STRONGEST, _ORDINARY_OUTGASSING, _ORDINARY_YARKOVSKY = 1e-4, 1e-6, 3e-13
_FAINT = 24.0  # the absolute magnitude taken where none is measured


def with_nongrav(
    search: Search, best: Solution | None, nongrav: NonGravitational, own: Sequence[str]
) -> tuple[Search, Solution] | None:
    """A search with the fewest terms that are significant and mend the fit, if it needs mending.

    `best` is what `search` found with gravity and the user's `own` terms.
    """
    arc, strongest, needed = search.arc, _STRONGEST, True
    choices = [["A2"]] * (nongrav.law_name == "asteroid") + [list(NONGRAV_NAMES)]
    if np.ptp(arc.tdb) < _SHORTEST_ARC:
        return None
    if best is None or not best.plausible:
        if (start := search.widest) is None or doubts(start):
            return None
        used, reason = start.used, "no orbit fits the whole arc"
    elif best.likelihood is not None and (sign := misfit(best)):
        start, used, reason = best, best.window & ~_blunders(best), sign.description
        needed = sign.conclusive
        if sign.slight:  # large enough terms can reach any one or two nights, however wrong
            strongest, choices = _ordinary(best, nongrav), choices[:1]
    else:
        return None

    model, fallback = dataclasses.replace(start.guess.model, nongrav=nongrav), None
    for names in choices:
        search.method.progress(f"fitting {', '.join(names)} too")
        free = np.array([True] * 6 + [x in (*names, *own) for x in model.names])
        again = Search(arc, model, free, search.method)
        found = again.widen(start.guess._replace(model=model), start.window, used)
        if found is None or doubts(found):
            continue
        found = with_shared_errors(search.method.minimise, found)
        chi2, size = _wald_chi2(found), np.abs(found.guess.model.values[:3]).max()
        if chi2 < _LEAST_CHI2[len(names)] or size > strongest:
            continue
        note = (
            f"{', '.join(names)} fitted unasked (chi-square {chi2:,.0f} against none, where "
            f"{_LEAST_CHI2[len(names)]:.0f} is needed), since with gravity alone {reason}"
        )
        found = dataclasses.replace(found, notes=(note,))
        # Errors that nights share can feign significant terms, but those do not end the trend.
        if (left := misfit(found)) is None or (needed and not left.conclusive):
            return again, found
        # Terms that mend much but not all are kept, and the verdict says what is still wrong.
        if needed and (best is None or found.cost < best.cost - _LEAST_CHI2[len(names)]):
            best, fallback = found, (again, found)
    return fallback


def _blunders(best: Solution) -> NDArray[np.bool_]:
    """The rejected rows that no force could bring back, and that would wreck a fresh start."""
    return np.pad(strays(best), (0, best.arc.is_radar.sum()))


def _ordinary(best: Solution, nongrav: NonGravitational) -> float:
    if nongrav.law_name != "asteroid":
        return _ORDINARY_OUTGASSING
    magnitude = best.absolute_magnitude
    return _ORDINARY_YARKOVSKY * 10 ** (0.2 * ((_FAINT if magnitude is None else magnitude) - 20))


def _wald_chi2(found: Solution) -> float:
    """How far the fitted terms are from zero, by their covariance."""
    if found.root is None:
        return 0.0
    fitted = np.flatnonzero(found.free[6 : 6 + len(NONGRAV_NAMES)])
    values, root = found.guess.model.values[fitted], found.root[6 + fitted]
    sigmas = np.linalg.norm(root, axis=1)
    in_sigmas = np.linalg.lstsq(root / sigmas[:, None], values / sigmas)[0]
    return float(in_sigmas @ in_sigmas)
