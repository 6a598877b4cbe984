"""Many objects, among which one may go by several provisional designations."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._errors import InputError
from ..sky._constants import J2000
from ..sky._model import Model
from ._arc import Arc, Guess
from ._determine import fit_orbit, require_enough
from ._observations import Observations
from ._orbit import model_of
from ._outcome import OrbitFit
from ._search import Progress, Search
from ._verdict import doubts

_PROVISIONAL = re.compile(r"([CPDXA]/)?[A12]\d{3} [A-Z]{1,2}\d*|\d{4} (P-L|T-[123])")
_MOST_DESIGNATIONS = 8  # in a file that the MPC could have sent for one object


def fit_orbits(
    objects: Iterable[Observations], *, progress: Progress = lambda stage: None, **options: Any
) -> Iterator[OrbitFit]:
    """`fit_orbit` for each object in turn, with the same `options`.

    An object with too few observations gets a failed fit. Provisional designations in one small
    file are fitted as one object if one orbit accounts for them, as when the MPC has linked them.
    """
    waiting = list(objects)
    total, crowds = len(waiting), Counter(x for found in waiting for x in set(found.source))
    waiting.reverse()
    while waiting:
        observations, linked = waiting.pop(), list[str]()
        count = f" ({total - len(waiting)} of {total})" * (total > 1)

        def tell(stage: str, name: str = observations.object + count) -> None:
            progress(f"{name}: {stage}")

        if all(crowds[source] <= _MOST_DESIGNATIONS for source in set(observations.source)):
            for other in [x for x in reversed(waiting) if _may_be_one(observations, x)]:
                tell(f"is it {other.object}?")
                larger, smaller = sorted((observations, other), key=len, reverse=True)
                if both := _as_one(larger, smaller):
                    waiting.remove(other)
                    observations, linked = both, [*linked, smaller.object]
        if problem := shortage(observations):
            yield OrbitFit.failed(observations, problem, Model())
        else:
            found = fit_orbit(observations, progress=tell, **options)
            yield dataclasses.replace(found, linked=tuple(linked))


def shortage(observations: Observations) -> str:
    """Why there are too few to fit, or nothing."""
    try:
        require_enough(observations)
    except InputError as error:
        return str(error)
    return ""


def _may_be_one(one: Observations, other: Observations) -> bool:
    if not all(_PROVISIONAL.fullmatch(x.object) for x in (one, other)):
        return False
    nights = (set(np.round(x.tdb).tolist()) for x in (one, other))
    return not set(one.source).isdisjoint(other.source) and set.isdisjoint(*nights)


def _as_one(larger: Observations, smaller: Observations) -> Observations | None:
    """Both together, if the orbit of the `larger` set can be made to fit the other too."""
    if shortage(larger) or (orbit := fit_orbit(larger).orbit) is None:
        return None
    both = dataclasses.replace(
        larger._joined(smaller),
        radar=larger.radar._joined(smaller.radar),
        set_aside=larger.set_aside + smaller.set_aside,
    )
    arc, model = Arc(both), model_of(orbit)
    known = np.isin(arc.tdb, larger.tdb)
    search = Search(arc, model, np.arange(6 + len(model.names)) < 6, lambda stage: None)
    found = search.widen(Guess(orbit.epoch_jd_tdb - J2000, orbit.state, model), known, known)
    if found is None or doubts(found):
        return None
    return both if min(found.used[known].mean(), found.used[~known].mean()) > 0.7 else None
