"""Many objects, among which one may go by several provisional designations."""

import collections
import contextlib
import dataclasses
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, SolveError
from ...sky._constants import J2000
from ...sky._model import Model
from .._fitting._arc import Arc
from .._fitting._determine import fit_orbit, shortage
from .._fitting._guess import Guess
from .._fitting._search import Method, Progress, Search
from .._fitting._verdict import doubts
from .._observations import Observations
from .._orbit import model_of
from .._outcome import OrbitFit
from ._workers import in_order

_PROVISIONAL = re.compile(r"([CPDXA]/)?[A12]\d{3} [A-Z]{1,2}\d*|\d{4} (P-L|T-[123])")
_MOST_DESIGNATIONS = 8  # in a file that the MPC could have sent for one object


class Linked(NamedTuple):
    """One object's observations, and the other designations that some of them were under."""

    observations: Observations
    others: tuple[str, ...]


def fit_orbits(
    objects: Iterable[Observations],
    *,
    executor: Executor | None = None,
    progress: Progress = lambda stage: None,
    **options: Any,
) -> Iterator[OrbitFit]:
    """`fit_orbit` for each object in turn, with the same `options`.

    An object that cannot be fitted gets a failed fit. Provisional designations in one small file
    are fitted as one object if one orbit accounts for them, as when the MPC has linked them. An
    `executor`, such as a pool of processes or a Dask client's, shares out the objects.
    """
    if isinstance(objects, Observations):
        raise InputError("these are one object's observations: use fit_orbit, or give a list")
    items = link(list(objects), progress)
    if executor is None:
        return (fit_linked(item, progress=progress, **options) for item in items)
    task = functools.partial(fit_linked, **options)
    return in_order(task, items, lambda: contextlib.nullcontext(executor), failure)


def link(objects: Sequence[Observations], progress: Progress) -> Iterator[Linked]:
    files, joined = collections.defaultdict(list), set[int]()
    for number, observations in enumerate(objects):
        for source in set(observations.source):
            files[source].append(number)
    for number, observations in enumerate(objects):
        if number in joined:
            continue
        crowds, others = [files[source] for source in set(observations.source)], list[str]()
        small = all(len(crowd) <= _MOST_DESIGNATIONS for crowd in crowds)
        for i in sorted(set().union(*crowds) - joined) if small else ():
            if i > number and _may_be_one(observations, objects[i]):
                progress(f"{observations.object}: is it {objects[i].object}?")
                larger, smaller = sorted((observations, objects[i]), key=len, reverse=True)
                if both := _as_one(larger, smaller):
                    joined.add(i)
                    observations, others = both, [*others, smaller.object]
        yield Linked(observations, tuple(others))


def fit_linked(item: Linked, progress: Progress = lambda stage: None, **options: Any) -> OrbitFit:
    observations = item.observations
    if problem := shortage(observations):
        return OrbitFit._failed(observations, problem, Model())
    try:
        found = fit_orbit(
            observations, progress=lambda x: progress(f"{observations.object}: {x}"), **options
        )
    except (ArithmeticError, LookupError, np.linalg.LinAlgError, SolveError) as error:
        found = failure(item, error)
    return dataclasses.replace(found, linked=item.others)


def failure(item: Linked, error: BaseException) -> OrbitFit:
    """For a fit that did not end by itself."""
    problem = (
        f"the fit broke off ({type(error).__name__}: {error}): check its records, or fit it alone"
    )
    return OrbitFit._failed(item.observations, problem, Model())


def _may_be_one(one: Observations, other: Observations) -> bool:
    if not all(_PROVISIONAL.fullmatch(x.object) for x in (one, other)):
        return False
    nights = (set(np.round(x.tdb).tolist()) for x in (one, other))
    return set.isdisjoint(*nights)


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
    search = Search(arc, model, np.arange(6 + len(model.names)) < 6, Method())
    found = search.widen(Guess(orbit.epoch_jd_tdb - J2000, orbit.state, model), known, known)
    if found is None or doubts(found):
        return None
    return both if min(found.used[known].mean(), found.used[~known].mean()) > 0.7 else None
