"""Which values of a program pass near zero where a smooth function changes suddenly."""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from jaxtyping import Array

from .._programs._program import Operation
from ._latch import Feature
from ._origins import Origins, is_copy

_EXPONENTIALS = ("exp", "exp2", "expm1", "cosh", "sinh", "tanh", "logistic", "erf", "erfc")
_STEEP_POWER = 8  # from here on, x ** n is a wall at |x| = 1


class Site(NamedTuple):
    """The feature is `value`, or `form` of it."""

    kind: Feature
    value: int
    form: Callable[[Array], Array] | None = None


def feature_sites(origins: Origins, varying: Container[int], operation: Operation) -> list[Site]:
    name, inputs = operation.primitive.name, operation.inputs
    power = origins.exponent(operation)
    sites: list[Site] = []
    if name in _EXPONENTIALS:
        sites.append(Site(Feature.EXPONENT, inputs[0]))
    elif name in ("atan", "asinh"):
        sites.append(Site(Feature.BASE, inputs[0], lambda x: 1 + x**2))
    elif name == "log1p" and not _is_exponential(origins, varying, inputs[0]):
        sites.append(Site(Feature.BASE, inputs[0], lambda x: 1 + x))
    elif name in ("div", "log"):
        sites += _bases(origins, varying, inputs[-1])
    elif power is not None and power >= _STEEP_POWER:
        sites.append(Site(Feature.EXPONENT, inputs[0], lambda x: power * (x**2 - 1) / 2))
    elif name == "pow" and power is None:
        sites += [*_bases(origins, varying, inputs[0]), Site(Feature.EXPONENT, inputs[1])]
    elif power is not None and (power < 0 or power % 1):
        sites += _bases(origins, varying, inputs[0])
    return [site for site in sites if site.value in varying]


def _bases(origins: Origins, varying: Container[int], value: int) -> Iterator[Site]:
    """The factors that can bring `value` near to zero."""
    maker = origins.makers.get(value)
    if value not in varying or _is_exponential(origins, varying, value):
        return
    if maker is None:
        yield Site(Feature.BASE, value)
    elif maker.harmless or maker.primitive.name in ("select_n", "name"):
        return  # a guard shows that the zero is passed on purpose, as in sin(x) / x
    elif is_copy(maker) or origins.exponent(maker) is not None or maker.primitive.name == "neg":
        yield from _bases(origins, varying, maker.inputs[0])
    elif maker.primitive.name == "mul":
        for factor in maker.inputs:
            yield from _bases(origins, varying, factor)
    else:
        yield Site(Feature.BASE, value)


def _is_exponential(origins: Origins, varying: Container[int], value: int) -> bool:
    """As `1 + exp(x)` is. Far out it changes fast to no effect, and its exponent is watched."""
    maker = origins.makers.get(value)
    if maker is None:
        return False
    if maker.primitive.name in ("add", "mul"):
        return all(_is_exponential(origins, varying, x) for x in maker.inputs if x in varying)
    return maker.primitive.name in ("exp", "cosh")
