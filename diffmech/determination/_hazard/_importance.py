"""The probability of a virtual impactor, by importance sampling.

The impacting orbits can be a sheet that is a millionth of a sigma thick, and curved. So slices are
drawn across it from the orbit's own distribution, the derivatives find the sheet in each, and
clones are drawn only there. Those are followed to the surface and weighted, which makes the
estimate unbiased even where the derivatives are a poor guide.
"""

import dataclasses

import numpy as np

from ...sky._encounters import IMPACTS
from ...sky._propagation import Floats
from ._disc import on_disc
from ._impacts import SAME_ENCOUNTER, Impacts
from ._newton import Slices, steer
from ._region import Linearised, Region

_CLONES_IN_A_SLICE = 16
_FREEDOM = 4  # of Student's distribution, whose tails cover what the linear map leaves out
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def sampled(
    region: Region, found: Slices, counts: list[int], rng: np.random.Generator
) -> list[Impacts | None]:
    """For each virtual impactor that is `found`, from so many slices; `None` if no clone hit."""
    owners = np.repeat(np.arange(len(found)), counts)
    slices = _drawn_slices(region, found.pick(owners), rng)
    draws = [_drawn_in(*x, rng) for x in zip(slices.centres, slices.slopes, strict=True)]
    u, weights = (np.array(x) for x in zip(*draws, strict=True))
    rows, places = np.nonzero(weights)
    normal = (slices.origin[:, None] + u @ slices.axes)[rows, places]
    struck = region.impacts(normal, slices.body[rows], slices.tdb[rows]) if len(rows) else {}
    hits = {(rows[i], places[i]): hit for i, hit in struck.items()}
    # Those were not watched on their way. One of each virtual impactor is, lest it have passed
    # through a planet earlier.
    samples = {owners[rows[i]]: i for i in struck}
    met = region.encounters(normal[list(samples.values())], IMPACTS)[0] if samples else {}
    real = [
        owner
        for place, (owner, i) in enumerate(samples.items())
        if any(abs(x.tdb - struck[i].tdb) < SAME_ENCOUNTER for x in met.get(place, ()))
    ]
    estimates = np.zeros(len(slices))
    for row, place in hits:
        estimates[row] += weights[row, place] / _CLONES_IN_A_SLICE

    def of_one(owner: int) -> Impacts | None:
        own, each = [x for x in hits if owners[x[0]] == owner], estimates[owners == owner]
        if owner not in real:
            return None
        return Impacts(
            probability=float(each.mean()),
            sigma=float(each.std(ddof=1) / np.sqrt(len(each))),
            method="line of variations",
            hits=[hits[x] for x in own],
            weights=np.array([weights[x] for x in own]) / (len(each) * _CLONES_IN_A_SLICE),
        )

    return [of_one(owner) for owner in range(len(found))]


def _drawn_slices(region: Region, found: Slices, rng: np.random.Generator) -> Slices:
    """Parallel to those that are `found`, and each linearised at its own likeliest impact."""
    normal = rng.normal(size=found.origin.shape)[:, None]
    slices = dataclasses.replace(found, origin=(normal - normal @ found.axes.mT @ found.axes)[:, 0])
    at = region.linearised(slices.normal, slices.body, slices.tdb)
    rows = np.flatnonzero(np.isfinite(at.slopes).all(axis=(1, 2)))
    slices.move_to(rows, slices.u[rows], Linearised._make(x[rows] for x in at))
    steer(region, slices)
    return slices


def _drawn_in(centre: Floats, slopes: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Places in one slice, and their density there over that with which they were drawn."""
    disc, count = on_disc(centre, slopes), _CLONES_IN_A_SLICE
    if not disc.probability:
        return np.zeros((count, 2)), np.zeros(count)
    # A sunflower's spiral, turned and shifted at random, covers a disc more evenly than chance.
    beyond = 1 - (np.arange(count) + rng.random()) / count
    radii = np.sqrt(_FREEDOM * (beyond ** (-2 / _FREEDOM) - 1))
    angles = _GOLDEN_ANGLE * np.arange(count) + 2 * np.pi * rng.random()
    spread = disc.spread
    u = disc.mean + (radii * np.stack([np.cos(angles), np.sin(angles)])).T @ spread.T
    drawn = (1 + radii**2 / _FREEDOM) ** (-_FREEDOM / 2 - 1) / np.abs(np.linalg.det(spread))
    return u, np.exp(-np.sum(u**2, axis=1) / 2) / drawn
