"""Close approaches to the Sun, Moon and planets, and impacts on them."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._constants import BODIES, EARTH, EARTH_FLATTENING, GM, RADII
from ._de440 import body_state
from ._flow import follow
from ._model import Model

CLOSE = np.array([0.1, 0.1, 0.1, 0.1, 0.01, 0.1, 1.0, 1.0, 1.0, 1.0, 0.1])
"""For each of `BODIES`, the distance in au within which an approach counts."""

_STEP = 2.0  # days between the first samples
_PARTS, _LEVELS = 32, 5  # which bring that down to 5 ms


class Encounter(NamedTuple):
    """The moment of least distance from `BODIES[body]`, or of reaching its surface."""

    body: int
    tdb: float
    relative: NDArray[np.float64]
    """The state, less the body's."""
    impact: bool


def encounters(
    model: Model, epoch: float, state: NDArray, until: float, *, impacts_only: bool = False
) -> list[Encounter]:
    """From `epoch` to `until`, which may be earlier. An impact is the last."""
    tdb, bodies = _samples(epoch, until)
    states = follow(model, epoch, state, tdb).states
    found: list[Encounter] = []
    for row, body in _brackets(tdb, states[:, None] - bodies, impacts_only):
        if BODIES[body] == model.itself:
            continue
        if found and found[-1].impact and abs(tdb[row] - epoch) > abs(found[-1].tdb - epoch):
            break
        met = _narrow(model, body, tdb[row : row + 2], states[row], impacts_only)
        if met.impact or (not impacts_only and np.linalg.norm(met.relative[:3]) < CLOSE[body]):
            found = sorted([*found, met], key=lambda x: abs(x.tdb - epoch))
            del found[next((i for i, x in enumerate(found) if x.impact), len(found)) + 1 :]
    return found


@functools.lru_cache(maxsize=2)
def _samples(epoch: float, until: float) -> tuple[NDArray, NDArray]:
    """Times, and the states of all bodies then, which the members of a cloud share."""
    tdb = np.linspace(epoch, until, int(abs(until - epoch) / _STEP) + 2)
    return tdb, np.stack([np.hstack(body_state(name, tdb)) for name in BODIES], axis=1)


def _brackets(tdb: NDArray, relative: NDArray, impacts_only: bool) -> Iterator[tuple[int, int]]:
    """The samples after which something happens, and with which body, in order."""
    r, v, step = relative[:-1, :, :3], relative[:-1, :, 3:], tdb[1] - tdb[0]
    distance, speed = np.linalg.norm(r, axis=2), np.linalg.norm(v, axis=2)
    fall = speed * abs(step) + (GM / distance**2 + 1e-3) * step**2
    reach = distance - 2 * fall < (RADII if impacts_only else CLOSE)
    return zip(
        *np.nonzero(_happens(relative, np.sign(step), np.arange(len(BODIES))) & reach), strict=True
    )


def _happens(relative: NDArray, direction: float, body: NDArray | int) -> NDArray[np.bool_]:
    """For each interval: whether the distance passes a minimum, or the motion ends in it."""
    closing = direction * np.sum(relative[..., :3] * relative[..., 3:], axis=-1) < 0
    outside = _height(relative, body) > 0  # and not NaN
    return (closing[:-1] & ~closing[1:]) | ~outside[1:] | ~outside[:-1]


def _height(relative: NDArray, body: NDArray | int) -> NDArray:
    distance = np.linalg.norm(relative[..., :3], axis=-1)
    flattening = EARTH_FLATTENING * np.equal(body, EARTH) * (relative[..., 2] / distance) ** 2
    return distance - RADII[body] * (1 - flattening)


def _narrow(model: Model, body: int, ends: NDArray, state: NDArray, roughly: bool) -> Encounter:
    """`roughly`, it stops at minutes once the outcome is plain."""
    direction = np.sign(ends[1] - ends[0])
    for level in range(_LEVELS):
        tdb = np.linspace(ends[0], ends[1], _PARTS + 1)
        states = follow(model, ends[0], state, tdb).states
        relative = states - np.hstack(body_state(BODIES[body], tdb))
        happens = _happens(relative, direction, body)
        row = int(happens.argmax()) if happens.any() else _PARTS - 1  # lost by rounding at the end
        ends, state = tdb[row : row + 2], states[row]
        heights = _height(relative[row : row + 2], body)
        impact, stride = (
            (heights <= 0).any(),
            np.linalg.norm(np.diff(relative[row : row + 2, :3], axis=0)),
        )
        if roughly and ((impact and level > 0) or heights.min() > stride):
            break
    return Encounter(int(body), float(ends[0]), relative[row], bool(impact))
