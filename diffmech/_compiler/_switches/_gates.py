"""Keeping a branch that is not taken out of the derivatives.

`where(x > 0, x ** 1.5, 0)` has a value everywhere, but reverse mode multiplies the NaN slope of the
unused branch by zero. A gate at each entry to such a branch drops what comes back from it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._programs._primitives import ELEMENTWISE
from .._programs._program import Operation, Program
from ._origins import Origins

_PARTIAL = frozenset(
    {"div", "pow", "sqrt", "rsqrt", "cbrt", "log", "log1p", "asin", "acos", "acosh", "atanh"}
    | {"exp", "expm1", "sinh", "cosh"}
)
"""Operations that can make NaN or infinity of a finite number."""


class Gate(NamedTuple):
    """Derivatives pass through `value` only where `condition` equals `taken`."""

    value: int
    condition: int
    taken: bool

    def __call__(self, values: Any) -> Any:
        x, condition = values[self.value], values[self.condition]
        return jnp.where(condition == self.taken, x, jax.lax.stop_gradient(x))


def gated(program: Program) -> tuple[Program, dict[Operation, list[Gate]]]:
    """`program` with each condition before its branches, and the gates on operations' inputs."""
    origins, gates = Origins(program), dict[Operation, list[Gate]]()
    varying = program.downstream(program.inputs)
    moving = varying | program.traced()
    order = program.operations
    for choice in program.operations:
        if choice.primitive.name != "select_n" or choice.harmless:
            continue
        condition, *cases = choice.inputs
        if condition not in varying or program.types[condition].dtype != bool:
            continue
        for taken, case in zip((False, True), cases, strict=False):
            branch = _branch(origins, choice, case)
            if not any(_is_partial(origins, x) and x.outputs[0] in moving for x in branch):
                continue
            inside = {i for x in branch for i in x.outputs}
            for operation in branch:
                gates.setdefault(operation, []).extend(
                    Gate(i, condition, taken)
                    for i in sorted(moving.intersection(operation.inputs) - inside)
                    if jnp.issubdtype(program.types[i].dtype, jnp.inexact)
                )
            place = order.index(choice)
            order = sorted(order[:place], key=branch.__contains__) + order[place:]
    return replace(program, operations=order), gates


def _branch(origins: Origins, choice: Operation, case: int) -> set[Operation]:
    """The operations that serve nothing but one case of a choice, element by element."""
    program, branch = origins.program, set[Operation]()
    shape = program.types[choice.inputs[0]].shape

    def serves_only_it(value: int) -> bool:
        users = set(origins.users[value]) - branch
        return value not in program.outputs and users <= ({choice} if value == case else set())

    waiting = [case] if choice.inputs.count(case) == 1 else []
    while waiting:
        maker = origins.makers.get(waiting.pop())
        if maker is None or maker in branch or not all(map(serves_only_it, maker.outputs)):
            continue
        alike = program.types[maker.outputs[0]].shape == shape
        if not shape or (alike and maker.primitive.name in ELEMENTWISE):
            branch.add(maker)
            waiting += maker.inputs
    return branch


def _is_partial(origins: Origins, operation: Operation) -> bool:
    name = operation.primitive.name
    if name == "div" and origins.number(operation.inputs[1]):
        return False
    return name in _PARTIAL or (origins.exponent(operation) or 0) < 0
