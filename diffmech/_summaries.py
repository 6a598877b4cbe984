"""Numbers and results as text for people."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ._arrays import is_concrete

_MOST = 12  # values shown


def measure(value: float | None, sigma: float | None) -> str:
    """The value, to the second digit of its sigma, in columns of a fixed width."""
    if value is None or not math.isfinite(value):
        return f"{'undefined':>18}"
    if not sigma or not math.isfinite(sigma):
        return f"{value:18.6f} +/- {'unknown':14}"
    places = min(max(1 - math.floor(math.log10(sigma)), 0), 12)
    return f"{value:18.{places}f} +/- {sigma:<14.{places}f}"


def estimates(values: Any, sigmas: Any) -> list[str]:
    """A line for each of the first numbers in a pytree."""
    lines: list[str] = []
    pairs = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(sigmas), strict=True)
    for (path, leaf), errors in pairs:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        for index, value in np.ndenumerate(leaf):
            if len(lines) == _MOST:
                return [*lines, "..."]
            label = name + str(list(index) or "")
            lines.append(f"{label:24}{value:16.9g} +/- {np.asarray(errors)[index]:.2g}")
    return lines


def is_one_result(steps: Any) -> bool:
    """Neither traced nor one of a batch."""
    return is_concrete(steps) and isinstance(steps, jax.Array | np.ndarray) and not steps.ndim


def in_words(result: Any, messages: Sequence[tuple[Any, str]], otherwise: str) -> str:
    """The message for a result; for a batch, that of the first not to have the first message."""
    if not np.ndim(usual := np.asarray(result == messages[0][0])):
        return next((message for known, message in messages if result == known), otherwise)
    if usual.all():
        return messages[0][1]
    first = int(np.argmin(usual))
    one = in_words(jax.tree.map(lambda x: x.ravel()[first], result), messages, otherwise)
    return f"{np.sum(~usual)} of {usual.size} members failed. Member {first}: {one}"
