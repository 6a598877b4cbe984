"""Finding the norms in a traced program, and telling which of them have a corner at zero."""

from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs._program import Operation
from ._origins import Origins, is_copy
from ._switch_rules import name_of

Components = Callable[[Mapping[int, Any]], Array]
"""From a program's values, the vectors whose squares make a sum. They lie along the last axis."""

_MOST_FACTORS = 4  # how far back a product is searched for the powers of a norm


class Cone(NamedTuple):
    """An odd `power` of the norm of `vectors`."""

    vectors: Components
    power: int


class EvenPower(NamedTuple):
    """An even power of a norm, as a `power` of the value `squares`, which is under its root."""

    squares: int
    power: int


class NormFinder:
    """`varying` are the program's values that change during a motion."""

    def __init__(self, origins: Origins, varying: Container[int]) -> None:
        self._origins, self._varying = origins, varying

    def even_power(self, operation: Operation) -> EvenPower | None:
        """If that is what `operation` gives. Without its root, it is smooth even at zero."""
        power = self._origins.exponent(operation) or 0
        root = self._origins.makers.get(operation.inputs[0])
        if power <= 0 or power % 2 or root is None or root.primitive.name != "sqrt":
            return None
        squares = root.inputs[0]
        return EvenPower(squares, int(power // 2)) if components(self._origins, squares) else None

    def cone(self, operation: Operation) -> Cone | None:
        """If that is what `operation` gives, and a motion could take it through its tip."""
        exponent, source = self._origins.exponent(operation), operation.inputs[0]
        if name_of(operation) == "hypot":
            cone, power_of_source = Cone(_sides(operation), 1), 1
        elif exponent and exponent > 0 and exponent % 1 == 0.5:
            if (vectors := components(self._origins, source)) is None:
                return None
            cone, power_of_source = Cone(vectors, int(2 * exponent)), 2
        else:
            return None
        (value,) = operation.outputs
        only_squared = all(map(self.even_power, self._origins.users[value]))
        if only_squared and value not in self._origins.program.outputs:
            return None
        return None if self._is_pole(value, {value: cone.power, source: power_of_source}) else cone

    def _is_pole(self, value: int, powers: dict[int, float]) -> bool:
        """`powers` are the known powers of the norm. A quotient like `x / |x|` is only a jump."""
        power = powers[value]
        for user in self._origins.users[value]:
            name, exponent = user.primitive.name, self._origins.exponent(user)
            made = user.outputs[0] if user.outputs else value
            if name == "div" and user.inputs[1] == value:
                if power > 1 or user.inputs[0] not in self._varying:
                    return True
            elif exponent is not None and user.inputs[0] == value:
                if exponent < 0 or self._is_pole(made, powers | {made: power * exponent}):
                    return True
            elif (is_copy(user) or name == "mul") and self._is_pole(
                made, powers | {made: self._power_in(made, powers)}
            ):
                return True
        return False

    def _power_in(self, value: int, powers: dict[int, float], depth: int = _MOST_FACTORS) -> float:
        """The power of a norm in a product, as far as its factors are among the known `powers`."""
        maker = self._origins.makers.get(value)
        if value in powers or maker is None or not depth:
            return powers.get(value, 0)
        factors = maker.inputs if is_copy(maker) or maker.primitive.name == "mul" else ()
        return sum(self._power_in(x, powers, depth - 1) for x in factors)


def components(origins: Origins, value: int) -> Components | None:
    """If `value` is a sum of squares and nothing else, what is squared."""
    operation = origins.makers.get(value)
    if operation is None:
        return None
    name, inputs, params = operation.primitive.name, operation.inputs, operation.params
    shape = origins.program.types[value].shape
    if origins.exponent(operation) == 2:
        return lambda values: jnp.asarray(values[inputs[0]])[..., None]
    if name == "dot_general" and inputs[0] == inputs[1]:
        (summed, other), (batch, other_batch) = params["dimension_numbers"]
        rank = origins.program.types[inputs[0]].ndim
        if (summed, batch) != (other, other_batch) or len(summed) + len(batch) != rank:
            return None
        return lambda values: jnp.transpose(values[inputs[0]], (*batch, *summed)).reshape(
            *shape, -1
        )
    if name == "mul":
        for factor, rest in (inputs, inputs[::-1]):
            weight, inner = origins.number(factor), components(origins, rest)
            if weight is not None and weight > 0 and inner is not None:
                return _scaled(inner, weight**0.5, shape)
    if name not in ("add", "reduce_sum", "convert_element_type", "reshape", "squeeze"):
        widens = name == "broadcast_in_dim" and np.prod(shape) == origins.size(inputs[0])
        if not widens:
            return None
    parts = [found for x in inputs if (found := components(origins, x))]
    if len(parts) < len(inputs):
        return None

    def gathered(values: Mapping[int, Any]) -> Array:
        found = [part(values) for part in parts]
        if name == "add":
            return jnp.concatenate([jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in found], -1)
        axes = params["axes"] if name == "reduce_sum" else ()
        moved = jnp.moveaxis(found[0], axes, range(-len(axes), 0))
        return moved.reshape(*shape, -1).astype(origins.program.types[value].dtype)

    return gathered


def _scaled(inner: Components, factor: float, shape: tuple[int, ...]) -> Components:
    return lambda values: jnp.broadcast_to(x := factor * inner(values), (*shape, x.shape[-1]))


def _sides(hypot: Operation) -> Components:
    return lambda values: jnp.stack(jnp.broadcast_arrays(*(values[i] for i in hypot.inputs)), -1)
