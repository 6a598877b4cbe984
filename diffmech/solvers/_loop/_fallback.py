"""Trying `Taylor` first where its series may give out although the equations do not."""

import dataclasses
import functools
from typing import Any

import diffrax
from diffrax import RESULTS
from jaxtyping import Array

from ..._compiler import Norms
from ...mechanics._pieces import Pieces
from ...mechanics._system import Scalar
from .._methods._taylor import Taylor
from .._methods._term import State, halves
from ._abstract import when
from ._march import Trajectory, march
from ._outcome import is_okay
from ._problem import Problem, method_at


def problems(
    pieces: Pieces, t: Scalar, y: State, solver: diffrax.AbstractSolver, *settings: Any
) -> tuple[Problem, Problem | None]:
    """One that can always be followed, and a wary one to try before it, if that is quicker.

    The `settings` are the rest of what `Problem.of` takes.
    """
    usual = Problem.of(pieces, t, y, solver, *settings)
    if usual.switches is None:
        method = method_at(usual.methods, None, t)
        if not method.chooses_steps or not method.term.pieces.may_overflow:
            return usual, None
        sure = Problem.of(pieces, t, y, diffrax.Dopri8(), *settings)
        return sure, dataclasses.replace(usual, wary=True)
    if not isinstance(solver, Taylor) or not pieces.kinds.bearings:
        return usual, None
    # Few motions take a norm to zero: a spring's length never is. Until then there is no switch.
    smooth = Pieces(pieces.whole, t, *halves(y), latches=True, norms=Norms.BARE)
    if smooth.kinds.switches:
        return usual, None
    wary = Problem.of(smooth, t, y, solver, *settings, wary=True)
    return usual, wary if method_at(wary.methods, None, t).chooses_steps else None


def march_warily(
    sure: Problem, wary: Problem | None, t0: Scalar, y0: State, ts: Array, verdict: RESULTS
) -> Trajectory:
    """If the `wary` march fails, the motion is followed again from the start."""
    again = functools.partial(march, sure, t0, y0, ts, verdict)
    if wary is None:
        return again()
    quick = march(wary, t0, y0, ts, verdict)
    found: Trajectory = when(~is_okay(quick.result), again, quick)
    return found
