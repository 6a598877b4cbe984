"""Sines and cosines in plain arithmetic, which vectorises where the library's do not."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ._program import Program

_HALF_PI = 0x1921FB54442D18469898CC51701B839A252049C1  # times 2^156
# Three pieces of 24 bits, whose products with 24 bits are exact, and the rest.
_PIECES = [(_HALF_PI >> s & 2**24 - 1) / 2 ** (156 - s) for s in (133, 109, 85)]
_PIECES.append(_HALF_PI % 2**85 / 2**156)
LARGEST = 2.0**48
"""Beyond this, floats are a sixteenth of a radian apart."""


def sine_and_cosine(x: Any) -> tuple[Any, Any]:
    """Of a float64, within 2 ulp of 1; NaN beyond `LARGEST`."""
    quarters = x * (2 / np.pi)
    many = _rounded(quarters * 2.0**-24) * 2.0**24
    few = _rounded(quarters - many)
    for piece in _PIECES[:3]:
        x = x - many * piece - few * piece
    x = x - (many + few) * _PIECES[3]
    z, odd, even = x * x, 0.0, 0.0
    for k in range(8, 0, -1):
        odd = ((-1) ** k / math.factorial(2 * k + 1) + odd) * z
        even = ((-1) ** k / math.factorial(2 * k) + even) * z
    sine, cosine = x + x * odd, 1 + even
    quadrant = few - 4 * _rounded(few / 4)  # from -2 to 2
    sign = jnp.where(abs(quarters) > LARGEST, np.nan, 1 - abs(quadrant))
    turned = abs(quadrant) == 1
    return (
        jnp.where(turned, (quadrant + sign) * cosine, sign * sine),
        jnp.where(turned, (sign - quadrant) * sine, sign * cosine),
    )


def _rounded(x: Any) -> Any:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def with_plain_sines(program: Program) -> Program:
    """For a program of scalars that will not be differentiated."""
    found, pairs, renamed = replace(program, operations=[]), {}, dict[int, int]()
    for operation in program.operations:
        name, inputs = operation.primitive.name, tuple(renamed.get(i, i) for i in operation.inputs)
        like = found.types[inputs[0]] if name in ("sin", "cos") else None
        if like is not None and like.dtype == np.float64 and not like.shape:
            if inputs not in pairs:
                pairs[inputs] = found.include(sine_and_cosine, inputs)
            renamed[operation.outputs[0]] = pairs[inputs][name == "cos"]
        else:
            found.operations.append(replace(operation, inputs=inputs))
    return replace(found, outputs=tuple(renamed.get(i, i) for i in found.outputs))
