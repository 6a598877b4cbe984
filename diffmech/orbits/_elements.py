"""What all sets of orbital elements share."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffmech._errors import InputError
from diffmech.orbits._checks import check_mu, finite_arrays

Element: TypeAlias = Float[Array, ""] | float
ScalarLike: TypeAlias = Float[ArrayLike, ""]
VectorLike: TypeAlias = Float[ArrayLike, "3"] | Sequence[float]
State: TypeAlias = tuple[Float[Array, "3"], Float[Array, "3"]]


class AbstractElements(eqx.Module):
    """Six numbers that fix a two-body orbit and a place on it: a pytree with six scalar leaves.

    Making one checks and converts nothing, so that the same class can hold tangents, sigmas or a
    batch. The conversions raise `InputError` outside the set's domain, unless they are traced.
    """

    @classmethod
    @abc.abstractmethod
    def from_state(cls, r: VectorLike, v: VectorLike, mu: ScalarLike) -> Self:
        """The elements of the orbit through the position `r` with the velocity `v`."""

    @abc.abstractmethod
    def to_state(self, mu: ScalarLike) -> State:
        """The position and the velocity."""


def checked_values(elements: AbstractElements, mu: ScalarLike) -> tuple[Float[Array, ""], ...]:
    """The six elements and then `mu`, as finite scalars of one dtype."""
    names = [field.name for field in dataclasses.fields(elements)[:6]]
    *values, mu = finite_arrays(**{name: getattr(elements, name) for name in names}, mu=mu)
    check_mu(mu)
    for name, value in zip(names, values, strict=True):
        if value.ndim != 0:
            raise InputError(
                f"{name} must be a scalar, but has shape {value.shape}. Use jax.vmap for many."
            )
    return (*values, mu)


def wrap(angle: Float[Array, ""]) -> Float[Array, ""]:
    """An angle of less than a turn either way, brought into [0, 2π)."""
    angle = jnp.where(angle < 0, angle + 2 * jnp.pi, angle)
    # A tiny negative angle has just been rounded to 2π itself.
    return jnp.where(angle >= 2 * jnp.pi, angle - 2 * jnp.pi, angle)
