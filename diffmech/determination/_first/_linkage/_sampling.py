"""Draws from the posterior of a sparse arc, with each family in proportion to its weight.

The Gaussians that fit the families make a proposal for importance sampling, which is then adapted
to its own weighted draws: the population Monte Carlo of Cappé, Guillin, Marin and Robert (2004).
That is done on conics, each with the perturbations of its family. Every member of the cloud is then
fitted again under all the forces.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._two_body import lengths
from ._families import Families
from ._modes import WIDEST
from ._perturbed import perturbed
from ._sight_lines import log_determinant
from ._transfers import DISTANCES, Conics

_MOST_ROUNDS, _DRAWS, _ADAPTED = 6, 2000, 200  # and the Gaussians that each round adds
_ENOUGH = 600  # effective draws, a few for each member
_FLATTENED = 0.7  # the power of the weights by which Gaussians are placed, to reach the tails
_NARROWEST = 0.02  # in the logarithm of a distance: short Gaussians follow a curved valley
_INFLATION = 1.2  # a proposal must be wider than its target
_DEFENSIVE = 0.25  # the share of draws that go to the families whatever has been learnt
_EDGE = 0.025  # the share of members beyond it
_MOVES = 8
_MISFIT_WEIGHT = 0.05  # in choosing the typical member: 10 in χ² counts like being at the edge
_SPARE = 1.1  # for the members that are lost when all the forces act
_LOST = 9.0  # in χ²: the planets have made it this much worse than its conic


class Members(NamedTuple):
    conics: Conics
    """With the perturbations of their families."""
    family: NDArray[np.int64]

    def pick(self, rows: NDArray) -> "Members":
        return Members(self.conics.pick(rows), self.family[rows])

    def joined(self, other: "Members") -> "Members":
        return Members(self.conics.joined(other.conics), np.append(self.family, other.family))


class Cloud(NamedTuple):
    """Barycentric at the epoch of the families."""

    states: NDArray
    typical: NDArray
    """A member that fits well, in the middle of the heaviest branch."""
    heaviest: NDArray
    """The states of that branch."""

    def surrounds(self, state: NDArray) -> bool:
        """Whether it lies well within the heaviest branch, in every coordinate."""
        low, high = np.quantile(self.heaviest, [_EDGE, 1 - _EDGE], axis=0)
        return bool(((low < state) & (state < high)).all())


@np.errstate(all="ignore")  # an orbit that runs away ends with an infinite χ²
def draw(families: Families, count: int) -> Cloud | None:
    """`None` if the draws do not fit, as when the posterior is too narrow for conics to find."""
    rng = np.random.default_rng(0)
    members, weights = _weighted_draws(families, rng)
    if not np.isfinite(weights).all():
        return None
    members = _stirred(families, members.pick(_resampled(weights, int(_SPARE * count), rng)), rng)
    conics, transfers = members.conics, families.transfers
    states = conics.states + families.corrections[members.family]
    states, offsets = perturbed(transfers, families.model, states, conics.offsets)
    chi2 = lengths(offsets) ** 2
    kept = np.flatnonzero(chi2 < conics.chi2 + _LOST)[:count]
    if len(kept) < count / 10:
        return None
    states = states[kept] + transfers.anchors.sun[0]
    branches = conics.branches[kept]
    heaviest = np.flatnonzero(branches == np.bincount(branches).argmax())
    own = conics.pick(kept[heaviest])
    # One tracklet leaves the speed open at any distance.
    features = np.column_stack([own.coordinates[:, DISTANCES], lengths(own.states[:, 3:])])
    ranks = features.argsort(axis=0).argsort(axis=0)
    outlying = lengths(ranks / len(heaviest) - 0.5) + _MISFIT_WEIGHT * chi2[kept[heaviest]]
    return Cloud(states, states[heaviest[outlying.argmin()]], states[heaviest])


def _weighted_draws(families: Families, rng: np.random.Generator) -> tuple[Members, NDArray]:
    count = len(families.corrections)
    modes = Members(families.conics.shifted(families.perturbations), np.arange(count))
    # Flattened, since Laplace's approximation can be wrong by a large factor.
    first_shares = _normalised(families.log_weights / 2)
    centres, shares, widths = modes, first_shares, np.full(count, WIDEST)
    found: list[tuple[Members, NDArray]] = []
    for _ in range(_MOST_ROUNDS):
        roots = centres.conics.linearised(widths)[0] / _INFLATION
        parents = _resampled(shares, _DRAWS, rng)
        members = _near(families, centres.pick(parents), roots[parents], rng)
        proposal = _log_mixture(members.conics, centres.conics, roots, shares)
        weights = _normalised(members.conics.log_posterior - proposal)
        if not np.isfinite(weights).all():
            return members, weights
        # Each round counts by its effective size.
        found.append((members, weights / np.sum(weights**2)))
        if len(found) > 1 and sum(sizes.sum() for _, sizes in found) > _ENOUGH:
            break
        centres = modes.joined(
            members.pick(_resampled(_normalised(np.log(weights) * _FLATTENED), _ADAPTED, rng))
        )
        shares = np.append(
            _DEFENSIVE * first_shares, np.full(_ADAPTED, (1 - _DEFENSIVE) / _ADAPTED)
        )
        widths = np.append(widths[:count], _widths(_ADAPTED, rng))
    members, weights = found[0]
    for more, their_weights in found[1:]:
        members, weights = members.joined(more), np.append(weights, their_weights)
    return members, weights / weights.sum()


def _stirred(families: Families, members: Members, rng: np.random.Generator) -> Members:
    """By Metropolis-Hastings steps, which part the copies that resampling has made."""
    count = len(members.family)
    for _ in range(_MOVES):
        widths = _widths(count, rng)
        roots = members.conics.linearised(widths)[0]
        trial = _near(families, members, roots, rng).conics
        step = trial.coordinates - members.conics.coordinates
        there = trial.log_posterior + _log_gaussian(trial.linearised(widths)[0], step)
        here = members.conics.log_posterior + _log_gaussian(roots, step)
        taken = there + rng.exponential(size=count) > here
        members = members._replace(conics=members.conics.replaced(taken, trial))
    return members


def _near(
    families: Families, centres: Members, roots: NDArray, rng: np.random.Generator
) -> Members:
    """One draw from the Gaussian about each centre."""
    steps = np.linalg.solve(roots, rng.normal(size=(len(roots), 6, 1)))[..., 0]
    conics = families.transfers.at(centres.conics.coordinates + steps, centres.conics.branches)
    return Members(conics.shifted(families.perturbations[centres.family]), centres.family)


def _log_mixture(draws: Conics, centres: Conics, roots: NDArray, shares: NDArray) -> NDArray:
    """The density of the draws under all the Gaussians of their own branches."""
    found = np.empty(len(draws.branches))
    for branch in np.unique(draws.branches):
        rows, own = draws.branches == branch, centres.branches == branch
        steps = draws.coordinates[rows] - centres.coordinates[own, None]
        sigmas = steps @ roots[own].mT
        terms = (np.log(shares[own]) + log_determinant(roots[own]))[:, None]
        terms = terms - np.einsum("cki,cki->ck", sigmas, sigmas) / 2
        found[rows] = terms.max(axis=0) + np.log(np.exp(terms - terms.max(axis=0)).sum(axis=0))
    return found


def _log_gaussian(roots: NDArray, steps: NDArray) -> NDArray:
    return log_determinant(roots) - lengths(np.einsum("kij,kj->ki", roots, steps)) ** 2 / 2


def _widths(count: int, rng: np.random.Generator) -> NDArray:
    return np.exp(rng.uniform(np.log(_NARROWEST), np.log(WIDEST), count))


def _normalised(log_weights: NDArray) -> NDArray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _resampled(weights: NDArray, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Systematically, so that each row comes as nearly as it can in proportion to its weight."""
    marks = (np.arange(count) + rng.random()) / count * weights.sum()
    return rng.permutation(np.searchsorted(weights.cumsum(), marks).clip(max=len(weights) - 1))
