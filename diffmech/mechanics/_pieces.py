"""A system's equations as smooth pieces, found in the traces of the functions that define it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._compiler import (
    WHOLE,
    Hold,
    Kinds,
    Latch,
    Modes,
    Norms,
    Packing,
    Piecewise,
    Record,
    Switch,
    is_kind,
    trace,
)
from ._linear import Vector
from ._roles import Role
from ._system import AbstractEquations, Scalar


class _Part(NamedTuple):
    role: Role
    function: Piecewise
    packing: Packing
    before: Kinds  # of the parts that come earlier


class Pieces:
    """`equations` near states like `(t, q, v)`. Unless it `latches`, they are all one piece.

    It holds tracers, so it serves only while a loop's functions are being staged.
    """

    def __init__(
        self,
        equations: AbstractEquations,
        t: Scalar,
        q: Vector,
        v: Vector,
        latches: bool,
        norms: Norms = Norms.LATCHED,
    ) -> None:
        self.whole, self.kinds = equations, Kinds()
        self._like, self._parts = (t, q, v), list[_Part]()

        def survey(role: Role, function: Callable[..., Any]) -> Callable[..., Any]:
            packing = Packing()
            program = trace(
                lambda *state: packing.pack(function(*state, equations.args)),
                *self._state(role, t, q, v),
                whole=WHOLE,
            )
            # At the tip of a cone a constraint has no normal, so no motion passes there.
            own = norms if role in (Role.ACTION, Role.FORCE) else Norms.GUARDED
            piecewise = Piecewise(program, [True] * len(program.inputs), latches, own)
            self._parts.append(_Part(role, piecewise, packing, self.kinds))
            self.kinds = self.kinds.then(piecewise.kinds)
            return function

        equations.map_functions(survey)

    def at(self, modes: Modes | None, origin: Scalar | None = None) -> AbstractEquations:
        """The piece for `modes`. Given an `origin`, its time is counted from there."""
        parts, hold = iter(self._parts), Hold(*(modes or ()))
        time, q, _ = self._like

        def held(role: Role, function: Callable[..., Any]) -> Callable[..., Any]:
            part = next(parts)
            finer_time = time.dtype != q.dtype and part.function.program.depends_on(0)
            # A force that is already traced need not be traced again; some take long.
            if not (part.function.rewritten or finer_time or role == Role.FORCE):
                return function

            def piece(t: Scalar, *state_and_args: Any) -> Any:
                t = jnp.asarray(t, time.dtype) if origin is None else origin + t
                latch = Latch(hold.part(part.before, part.function.kinds), time.dtype)
                leaves = jax.tree.leaves(state_and_args[:-1])
                return part.packing.unpack(part.function(latch, t, *leaves))

            return piece

        return self.whole.map_functions(held)

    def read(self, t: Scalar, q: Vector, v: Vector, hold: Hold) -> Record:
        """The switches and features at a state."""
        latch = Latch(hold, t.dtype)
        for part in self._parts:
            if part.function.kinds != Kinds():
                part.function(latch, *jax.tree.leaves(self._state(part.role, t, q, v)))
        return latch.record

    def impulsive(self, modes: Modes) -> NDArray[np.bool_]:
        """For each switch, whether the momentum, the energy or a constraint may jump there."""
        flags = []
        for part in self._parts:
            kinds = part.function.kinds
            jumps = np.full(len(kinds.switches), part.role != Role.FORCE)
            if part.role == Role.ACTION and len(jumps) and not self._turns_on_v(part, modes):
                jumps = ~is_kind(kinds.switches, Switch.KINK)
            flags.append(jumps)
        return np.concatenate(flags)

    def _turns_on_v(self, part: _Part, modes: Modes) -> bool:
        def values(t: Scalar, q: Vector, v: Vector) -> Array:
            hold = Hold(*modes).part(part.before, part.function.kinds)
            leaves = jax.tree.leaves(self._state(part.role, t, q, v))
            return part.function.evaluate(hold, t.dtype, *leaves)[1].values

        return trace(values, *self._like).depends_on(2)

    def _state(self, role: Role, t: Scalar, q: Vector, v: Vector) -> tuple[Any, ...]:
        vectors = (q,) if role == Role.HOLONOMIC else (q, v)
        return yielding(t, q), *map(self.whole.layout.unflatten, vectors)


def yielding(t: Scalar, q: Vector) -> Scalar:
    """A time that is finer than `q`, typed as a Python float is: it leaves float32 as float32."""
    return t if t.dtype == q.dtype else jax.lax.full_like(jnp.asarray(0.0), t)
