"""All that a march needs but its start and its outputs, staged once from the user's functions."""

from collections.abc import Sequence

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, Int

from ..._compiler import Modes, StagedTree, stage_tree
from ...mechanics._pieces import Pieces
from ...mechanics._system import Scalar
from .._events import AbstractEvent
from .._methods._method import Method
from .._methods._term import State
from ._features import stage_crowding
from ._schedules import AbstractSchedule, AdaptiveSteps
from ._stride import Stride
from ._switches import Switches
from ._watch import Watch

Methods = Method | StagedTree
"""One method, or a function from the modes and the time at which a step starts to its method."""


class Problem(eqx.Module):
    methods: Methods
    schedule: AbstractSchedule
    watch: Watch | None
    switches: Switches | None
    crowding: StagedTree | None
    max_steps: Int[Array, ""]
    wary: bool = eqx.field(static=True)
    """Whether to give up at a series that is not finite, or a feature too fine for any step."""

    @classmethod
    def of(
        cls,
        pieces: Pieces,
        t: Scalar,
        y: State,
        solver: diffrax.AbstractSolver,
        schedule: AbstractSchedule,
        tolerances: tuple[Array, Array],
        events: Sequence[AbstractEvent],
        max_steps: Int[Array, ""],
        *,
        wary: bool = False,
    ) -> "Problem":
        adaptive, finer_time = isinstance(schedule, AdaptiveSteps), t.dtype != y.dtype
        switches = Switches.of(pieces, t, y) if pieces.kinds.switches else None
        modes = _first_modes(switches, t, y)

        def method(modes: Modes | None, t: Scalar) -> Method:
            origin = t if finer_time else None
            equations = pieces.at(modes, origin)
            return Method.of(solver, equations, t, y, tolerances, adaptive, modes is not None, wary)

        varies = switches is not None or finer_time
        methods = stage_tree(method, modes, t) if varies else method(None, t)
        first = method_at(methods, modes, t)
        like = Stride(
            t, y, t, y, y, (y, y) if first.remembers_rates or first.chooses_steps else None
        )
        return cls(
            methods,
            schedule,
            Watch.of(events, pieces, like, modes, adaptive) if events or switches else None,
            switches,
            stage_crowding(pieces, events, like, modes) if adaptive else None,
            max_steps,
            wary,
        )

    @property
    def goes_on_from_landings(self) -> bool:
        return self.switches is not None or (self.watch is not None and self.watch.jump is not None)

    def first_modes(self, t: Scalar, y: State) -> Modes | None:
        return _first_modes(self.switches, t, y)


def _first_modes(switches: Switches | None, t: Scalar, y: State) -> Modes | None:
    return None if switches is None else jax.lax.stop_gradient(switches.first(t, y))


def method_at(methods: Methods, modes: Modes | None, t: Scalar) -> Method:
    return methods if isinstance(methods, Method) else methods(modes, t)
