"""Which forces act on one body, whatever the dates, and which of their numbers can be fitted."""

import dataclasses
import functools
import re

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from . import _sb441
from ._constants import SPEED_OF_LIGHT
from ._de440 import DE440_SPAN, body_state
from ._ephemeris import Ephemeris
from ._forces import Forces
from ._terms import NONGRAV_NAMES, ForceTerm, NonGravitational

# Time is cut into eras, each with a table of the smallest size, so one program serves all dates.
_ERA_START, _ERA_LENGTH = -4000.0, 16000.0

_NUMBERS = {"pluto": 134340} | {name: number for name, (number, _) in _sb441.ASTEROIDS.items()}
_SAME_DIRECTION = np.radians(1 / 60)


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


def era_of(tdb: float, direction: int) -> tuple[Ephemeris, float]:
    """The ephemeris with which to set out from `tdb`, and the `tdb` up to which it serves."""
    place = (tdb - _ERA_START) / _ERA_LENGTH
    era = int(np.floor(place) if direction > 0 else np.ceil(place) - 1)
    return _era(era, _sb441.is_installed()), _ERA_START + _ERA_LENGTH * (era + (direction > 0))


@functools.lru_cache(maxsize=8)
def _era(era: int, asteroids: bool) -> Ephemeris:
    first, last = np.clip(_ERA_START + _ERA_LENGTH * np.array([era, era + 1]), *DE440_SPAN)
    return Ephemeris.load(first, last, round((first + last) / 2), asteroids=asteroids)


def perturber_at(tdb: float, state: NDArray[np.float64], name: str) -> str | None:
    """The perturber that moves with `state`, if any. One with that `name` need be less near."""
    names, positions = _small_perturbers(np.clip(tdb + np.array([-0.5, 0.5]), *DE440_SPAN))
    states = np.stack([positions.mean(axis=1), positions[:, 1] - positions[:, 0]], axis=1)
    apart = np.linalg.norm(states - state.reshape(2, 3), axis=2) / np.linalg.norm(states, axis=2)
    for body, share in zip(names, apart.max(axis=1), strict=True):
        named = re.match(rf"(?i)\(?({_NUMBERS[body]}|{body})\)?( |$)", name)
        if share < (0.1 if named else 0.005):
            return body
    return None


def perturber_seen(tdb: NDArray, observers: NDArray, directions: NDArray) -> str | None:
    """The perturber that most of these observations are of, if any."""
    names, positions = _small_perturbers(tdb)
    lines = positions - observers
    misses = np.linalg.norm(lines / np.linalg.norm(lines, axis=2)[..., None] - directions, axis=2)
    typical = np.median(misses, axis=1)
    light_time = 0.02 / SPEED_OF_LIGHT  # which is left out, moves none of them by more
    return names[typical.argmin()] if typical.min() < _SAME_DIRECTION + light_time else None


def _small_perturbers(tdb: NDArray) -> tuple[list[str], NDArray]:
    """Those that are themselves observed as minor planets, and their positions `(k, n, 3)`."""
    positions = body_state("pluto", tdb)[0][None]
    if _sb441.is_installed():
        minor = _sb441.heliocentric_positions(tdb) + body_state("sun", tdb)[0]
        positions = np.concatenate([positions, minor])
    return list(_NUMBERS)[: len(positions)], positions
