"""Which forces act on one body, whatever the dates, and which of their numbers can be fitted."""

import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from . import _sb441
from ._constants import NONGRAV_NAMES
from ._de440 import DE440_SPAN
from ._ephemeris import Ephemeris
from ._forces import Forces
from ._terms import ForceTerm, NonGravitational

# Time is cut into eras, each with a table of the smallest size, so one program serves all dates.
_ERA_START, _ERA_LENGTH = -4000.0, 16000.0


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`Forces` without its ephemeris. `itself` is the perturber that is being followed, if any."""

    nongrav: NonGravitational | None = None
    terms: tuple[ForceTerm, ...] = ()
    itself: str | None = None

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            raise InputError("two terms have the same name: give each its own")

    @property
    def names(self) -> tuple[str, ...]:
        """One for each of `values`."""
        own = (
            f"{term.name}[{i}]" if np.ndim(term.value) else term.name
            for term in self.terms
            for i in range(np.size(term.value))
        )
        return (*(NONGRAV_NAMES if self.nongrav else ()), *own)

    @property
    def values(self) -> NDArray[np.float64]:
        return np.concatenate([[], *map(np.ravel, parameters(self))])

    def with_values(self, values: NDArray[np.float64]) -> "Model":
        nongrav, terms = with_parameters(self, values)
        return Model(nongrav, terms, self.itself)

    def forces(self, ephemeris: Ephemeris) -> Forces:
        ephemeris = ephemeris.without(self.itself) if self.itself else ephemeris
        return Forces(ephemeris, self.nongrav, self.terms)

    def describe(self) -> str:
        parts = ["DE440 Sun, planets, Moon and Pluto", "relativity", "Sun J2", "Earth J2-J4"]
        if _sb441.is_installed():
            parts.insert(1, "16 asteroids")
        if self.itself:
            parts.append(f"without {self.itself.title()} itself")
        if self.nongrav:
            parts.append(f"non-gravitational ({self.nongrav.law_name or 'own'} law)")
        return "; ".join([*parts, *(term.name for term in self.terms)])


def parameters(forces: Model | Forces) -> list:
    """The numbers that can be fitted: A1, A2 and A3 if they act, then each term's value."""
    push = forces.nongrav
    return [*((push.A1, push.A2, push.A3) if push else ()), *(x.value for x in forces.terms)]


def with_parameters(
    forces: Model | Forces, values: NDArray | jax.Array
) -> tuple[NonGravitational | None, tuple[ForceTerm, ...]]:
    """The `nongrav` and `terms` of `forces`, with `values` in the order of `parameters`."""
    old = parameters(forces)
    ends = np.cumsum([np.size(x) for x in old], dtype=int)
    new = [
        values[end - np.size(x) : end].reshape(np.shape(x))
        for x, end in zip(old, ends, strict=True)
    ]
    push = forces.nongrav and eqx.tree_at(lambda x: [x.A1, x.A2, x.A3], forces.nongrav, new[:3])
    own = zip(forces.terms, new[3 if push else 0 :], strict=True)
    return push, tuple(eqx.tree_at(lambda x: x.value, term, value) for term, value in own)


def eras_of(tdb: NDArray[np.float64], direction: int) -> NDArray[np.int64]:
    """The number of the era in which a motion from each time sets out."""
    place = (tdb - _ERA_START) / _ERA_LENGTH
    return (np.floor(place) if direction > 0 else np.ceil(place) - 1).astype(int)


def era_ends(era: int) -> tuple[float, float]:
    return _ERA_START + _ERA_LENGTH * era, _ERA_START + _ERA_LENGTH * (era + 1)


def era_ephemeris(era: int) -> Ephemeris:
    return _era_ephemeris(int(era), _sb441.is_installed())


def ephemeris_covering(first: float, last: float) -> Ephemeris:
    """An era's if one will do, since that is loaded only once."""
    era = int(eras_of(np.array(first), 1))
    if last <= era_ends(era)[1]:
        return era_ephemeris(era)
    return Ephemeris.load(first, last, round((first + last) / 2))


@functools.lru_cache(maxsize=8)
def _era_ephemeris(era: int, asteroids: bool) -> Ephemeris:
    first, last = np.clip(era_ends(era), *DE440_SPAN)
    return Ephemeris.load(first, last, round((first + last) / 2), asteroids=asteroids)
