"""The whole way from one object's observations to its orbit, with no starting guess."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._checks import check_sampling
from .._errors import InputError
from .._foreign import julian_dates
from ..orbits import AbstractElements
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ..sky._model import Model, perturber_seen
from ..sky._terms import NONGRAV_NAMES, DistanceLaw, ForceTerm, NonGravitational
from ._ahead import compile_ahead
from ._arc import Arc
from ._correction import Solution
from ._observations import Observations
from ._outcome import OrbitFit, outcome
from ._search import Progress, Search
from ._two_body import directions_of, spread
from ._verdict import doubts, escape_speed

if TYPE_CHECKING:
    import optax

_COMET = re.compile(r"(?i)\d+[PDI]\b|[CPDXI]/|comet")
_SHORTEST_PUSHED = 60.0  # days: no shorter arc shows a non-gravitational force
_STRONGEST_PUSH = 1e-4  # au/day², above any comet's


def fit_orbit(
    observations: Observations,
    *,
    epoch_jd_tdb: float | None = None,
    nongrav: str | Sequence[str] = (),
    law: str | DistanceLaw | None = None,
    terms: Sequence[ForceTerm] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    element_set: type[AbstractElements] | None = None,
    samples: int = 0,
    seed: int = 0,
    progress: Progress = lambda stage: None,
) -> OrbitFit:
    """Find a first orbit, widen the arc, reject outliers, and judge the result.

    Args:
        epoch_jd_tdb: The orbit's epoch; by default the midnight before the middle of the arc.
        nongrav: Which of `"A1"`, `"A2"` and `"A3"` to fit. Unasked, they are fitted only if
            gravity alone cannot account for the observations.
        law: Theirs: `"comet"` for an object with a comet's name, and otherwise `"asteroid"`.
        terms: Forces of your own, whose values are fitted too.
        optimizer: An optax optimiser for the fit to the whole arc. It starts from the orbit of
            a shorter arc or from a first orbit, with the weights that the default search found.
        element_set: That in which this fit varies the orbit, such as `diffmech.orbits.Cometary`;
            by default it varies the state.
        samples: How many to draw from the orbit's posterior with this `seed`, as `diffmech.fit`
            does.
        progress: Called with a few words as each stage begins.

    Raises:
        InputError: For fewer than three observations, or an epoch outside DE440.
    """
    epoch_jd_tdb = julian_dates(epoch_jd_tdb)
    if not isinstance(observations, Observations):
        raise InputError("fit_orbit takes one object's Observations: for a list, use fit_orbits")
    require_enough(observations)
    check_sampling(samples)
    if epoch_jd_tdb is not None:
        require_covered(epoch_jd_tdb - J2000)
    comet, names = is_comet(observations.object) or law == "comet", nongrav_names(nongrav)
    arc = Arc(observations._sorted(), comet)
    push = NonGravitational(law=law or ("comet" if comet else "asteroid"))
    model = Model(push if names else None, tuple(terms), perturber_of(observations))
    compile_ahead(model)
    search = _search_for(arc, model, names, progress)
    solutions = search.solutions()
    if solutions and not comet and _is_unnamed_comet(solutions[0]):
        search = _search_for(Arc(arc.observations, comet=True), model, names, progress)
        solutions = search.solutions()
    if not names and not (solutions and solutions[0].plausible):
        search, solutions = _with_a_push(search, push) or (search, solutions)
    if not solutions:
        return OrbitFit._failed(arc.observations, search.failure(), model)
    if optimizer is not None or element_set is not None:
        from ._by_fit import refit  # optax is slow to import

        progress("fitting the whole arc")
        best = refit(solutions[0], search.origins[solutions[0]], optimizer, element_set)
        if best is None or not best.passable:
            problem = "this optimiser or set of elements found no orbit: use the default"
            return OrbitFit._failed(arc.observations, problem, model)
        solutions[0] = best
    found = outcome(solutions, epoch_jd_tdb, progress)
    if not samples or found.orbit is None:
        return found
    from ._by_fit import posterior_of

    progress("sampling the posterior")
    posterior = posterior_of(solutions[0], found.orbit, samples, seed)
    return dataclasses.replace(found, posterior=posterior)


def is_comet(name: str) -> bool:
    return _COMET.match(name) is not None


def nongrav_names(given: str | Sequence[str]) -> list[str]:
    """From names that may be joined by commas."""
    names = re.findall(r"[^\s,]+", (given if isinstance(given, str) else ",".join(given)).upper())
    if unknown := set(names) - set(NONGRAV_NAMES):
        raise InputError(
            f"there is no non-gravitational term {min(unknown)!r}: choose from A1, A2, A3"
        )
    return names


def perturber_of(observations: Observations) -> str | None:
    some = observations[spread(len(observations), 9)]
    return perturber_seen(some.tdb, some.observer, directions_of(some))


def require_enough(observations: Observations) -> None:
    """Raise `InputError` unless there are observations at three different times."""
    count, aside = len(np.unique(observations.tdb)), observations.set_aside
    if count >= 3:
        return
    rows = [*((row.source, row.line) for row in aside)]
    for kept in (observations, observations.radar):
        rows += zip(kept.source, kept.line, strict=True)
    where = f"{rows[0][0]}, line {rows[0][1]}: " if rows else ""
    reasons = "".join(
        f"; {number} set aside: {reason}"
        for reason, number in Counter(row.reason for row in aside).most_common(2)
    )
    raise InputError(
        f"{where}too few observations of {observations.object}: an orbit needs positions on the "
        f"sky at 3 different times, and there are {count}{reasons or '; add more observations'}"
    )


def _is_unnamed_comet(best: Solution) -> bool:
    """A body that is surely unbound is one, which matters if its errors are reported."""
    return bool(best.arc.errors.reported.any() and escape_speed(best) > 0 and not doubts(best))


def _search_for(arc: Arc, model: Model, names: Sequence[str], progress: Progress) -> Search:
    fitted = [name in names or name not in NONGRAV_NAMES for name in model.names]
    return Search(arc, model, np.array([True] * 6 + fitted), progress)


def _with_a_push(failed: Search, push: NonGravitational) -> tuple[Search, list[Solution]] | None:
    """Go on from the part of the arc that gravity explains, with non-gravitational terms."""
    part, arc = failed.widest, failed.arc
    if part is None or doubts(part) or np.ptp(arc.tdb) < _SHORTEST_PUSHED:
        return None
    model = dataclasses.replace(part.guess.model, nongrav=push)
    for names in [["A2"]] * (push.law_name == "asteroid") + [list(NONGRAV_NAMES)]:
        failed.progress(f"fitting {', '.join(names)} too")
        search = _search_for(arc, model, names, failed.progress)
        found = search.widen(part.guess._replace(model=model), part.window, part.used)
        if (
            found
            and not doubts(found)
            and np.abs(found.guess.model.values[:3]).max() < _STRONGEST_PUSH
        ):
            return search, [found]
    return None
