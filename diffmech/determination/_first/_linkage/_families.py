"""The families of orbits that link the tracklets of an arc, under all the forces."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....sky._model import Model
from ..._observations import Observations
from ..._two_body import lengths
from .._tracklets import thinned, tracklets
from ._modes import WIDEST, cost, modes
from ._perturbed import perturbed, refitted
from ._sight_lines import SightLines
from ._transfers import Conics, Transfers

_MOST_OBSERVATIONS = 48
_MOST_ANCHORINGS = 3
_ALWAYS_PERTURBED, _MOST_PERTURBED = 12, 48  # conics that are followed under all the forces
_NEGLIGIBLE = 40.0  # in χ², beyond the best
_SAME_WEIGHT = 0.05
_MOST_REFITTED, _PROMISING = 4, 1000.0  # conics; and the χ² of one that may be right


class Families(NamedTuple):
    """A row for each mode of the posterior, the best first. A long valley has several."""

    transfers: Transfers
    model: Model
    conics: Conics
    corrections: NDArray
    """What the planets' pull adds to each conic's state."""
    perturbations: NDArray
    """And to its offsets."""

    @property
    def states(self) -> NDArray:
        """Barycentric, at the epoch of the `transfers`."""
        return self.conics.states + self.corrections + self.transfers.anchors.sun[0]

    @property
    def chi2(self) -> NDArray:
        return self.conics.shifted(self.perturbations).chi2

    @property
    def log_weights(self) -> NDArray:
        """The posterior around each, by Laplace's approximation."""
        roots = self.conics.linearised(WIDEST)[0]
        volumes = -np.log(np.abs(np.diagonal(roots, axis1=1, axis2=2))).sum(axis=1)
        return self.conics.shifted(self.perturbations).log_posterior + volumes

    def has_weights(self, observations: Observations, whitening: NDArray) -> bool:
        """Whether these are the observations that were linked, with much the same weights."""
        own, other = self.transfers.seen, _sample(observations, whitening)
        if not np.array_equal(own.tdb, other.tdb):
            return False
        return bool(
            (lengths(own.across - other.across) <= _SAME_WEIGHT * lengths(own.across)).all()
        )

    def pick(self, rows: NDArray) -> "Families":
        return self._replace(
            conics=self.conics.pick(rows),
            corrections=self.corrections[rows],
            perturbations=self.perturbations[rows],
        )


@np.errstate(all="ignore")  # an orbit that runs away ends with an infinite χ²
def link(observations: Observations, whitening: NDArray, model: Model) -> Families | None:
    """For observations in order of time. `None` if no conic passes between the tracklets."""
    seen, best = _sample(observations, whitening), None
    for ends in itertools.islice(_anchors(seen.tdb), _MOST_ANCHORINGS):
        transfers = Transfers(seen, seen.pick(ends))
        found = _under_all_forces(transfers, model, modes(transfers, np.random.default_rng(0)))
        if found and (best is None or found.chi2.min() < best.chi2.min()):
            best = found
        if best and best.chi2.min() < _fitting_chi2(seen):
            break
    return best


def _sample(observations: Observations, whitening: NDArray) -> SightLines:
    """Of a crowded tracklet a few rows stand for the rest, which count, but their noise too."""
    rows, shares = thinned(observations.tdb, _MOST_OBSERVATIONS), np.ones(len(observations))
    for own in tracklets(observations.tdb):
        shares[own] = np.isin(own, rows).mean()
    return SightLines.of(observations[rows], whitening[rows] / shares[rows, None, None] ** 0.25)


def _anchors(tdb: NDArray) -> Iterator[NDArray[np.int64]]:
    """The middles of two tracklets, the farthest apart first, since the rest then lie between.

    Others serve where Lambert's problem is singular, as for two places in line with the Sun. A
    single tracklet is anchored at its ends.
    """
    middles = [rows[len(rows) // 2] for rows in tracklets(tdb)]
    pairs = np.array(list(itertools.combinations(middles, 2)) or [(0, len(tdb) - 1)])
    yield from pairs[np.argsort(tdb[pairs[:, 0]] - tdb[pairs[:, 1]])]


def _fitting_chi2(seen: SightLines) -> float:
    """Twice what is expected: with less, there is no need to search harder."""
    return 4.0 * len(seen.tdb)


def _corrected(transfers: Transfers, model: Model, conics: Conics) -> tuple[NDArray, NDArray]:
    """The states near `conics` that fit best under all the forces, and their offsets."""
    states, offsets = perturbed(transfers, model, conics.states, np.zeros_like(conics.offsets))
    chi2 = lengths(offsets) ** 2
    fits = chi2 < _fitting_chi2(transfers.seen)
    spoilt = (conics.chi2 < _PROMISING) & (chi2 > _NEGLIGIBLE + conics.chi2)
    again = np.flatnonzero(spoilt if fits.any() else ~fits)[:_MOST_REFITTED]
    if len(again):
        starts = refitted(transfers, model, conics.pick(again))
        others, their_offsets = perturbed(transfers, model, starts, np.zeros_like(offsets[again]))
        better = lengths(their_offsets) ** 2 < chi2[again]
        states[again[better]], offsets[again[better]] = others[better], their_offsets[better]
    return states, offsets


def _under_all_forces(transfers: Transfers, model: Model, conics: Conics) -> Families | None:
    if not len(conics.branches):
        return None
    # The planets can move a body by degrees, so the right conic need not be the one that fits best.
    costs = cost(conics)
    close = costs < costs[0] + _NEGLIGIBLE
    conics = conics.pick(close | (np.arange(len(costs)) < _ALWAYS_PERTURBED))
    found = Families(transfers, model, conics, 0 * conics.states, 0 * conics.offsets)
    # One of each branch comes before a second of any.
    is_first = np.isin(np.arange(len(conics.branches)), np.unique(conics.branches, True)[1])
    chosen = np.argsort(~is_first, kind="stable")[:_MOST_PERTURBED]
    some = conics.pick(chosen)
    states, offsets = _corrected(transfers, model, some)
    followed = np.isfinite(offsets.sum(axis=1))
    # The rest borrow from the nearest of their branch.
    apart = lengths(conics.coordinates[:, None] - some.coordinates)
    apart[(conics.branches[:, None] != some.branches) | ~followed] = np.inf
    nearest, known = apart.argmin(axis=1), np.isfinite(apart.min(axis=1))
    found.corrections[known] = (states - some.states)[nearest[known]]
    found.perturbations[known] = (offsets - some.offsets)[nearest[known]]
    costs = cost(conics.shifted(found.perturbations))
    costs[chosen[~followed]] = np.inf
    kept = np.argsort(costs)[: np.sum(costs < costs.min() + _NEGLIGIBLE)]
    return found.pick(kept) if len(kept) else None
