"""Sines, exponentials and logarithms of a float64 in plain arithmetic, to two ulp or so.

These fill vector lanes, where the C library's would be called for one number at a time.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._scalars._node import INDEX, Node

_MANTISSA, _BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA  # added to a number, it leaves the nearest integer in the low bits

_HALF_PI = 0x1921FB54442D18469898CC51701B839A252049C1  # times 2^156
# Three pieces of 33 bits, whose products with 20 bits are exact, and the rest (Cody and Waite).
_HALF_PI_PIECES = [
    (_HALF_PI >> 124) / 2**32,
    (_HALF_PI >> 91 & 2**33 - 1) / 2**65,
    (_HALF_PI >> 58 & 2**33 - 1) / 2**98,
    _HALF_PI % 2**58 / 2**156,
]
_LARGEST_ANGLE = 2.0**20

_LOG_TWO = 0xB17217F7D1CF79ABC9E3B39803F2F6AF  # times 2^128
_LOG_TWO_PIECES = [(_LOG_TWO >> 96) / 2**32, _LOG_TWO % 2**96 / 2**128]
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
_SATURATED = 40.0  # beyond it, exp(-x) is lost beside one


def sine(x: Node) -> Node:
    return _unless_huge("sin", x, _wave(x, 0))


def cosine(x: Node) -> Node:
    return _unless_huge("cos", x, _wave(x, 1))


def _unless_huge(function: str, x: Node, found: Node) -> Node:
    """An angle that is too large for a short reduction is left to the C library's `function`."""
    return x.graph.apply("unless_huge", abs(x) > _LARGEST_ANGLE, found, x, detail=function)


def _wave(x: Node, quarters_ahead: int) -> Node:
    """The sine and the cosine of one angle share all but the last choice."""
    r, quarters = _reduced(x, 2 / math.pi, _HALF_PI_PIECES)
    z, quarters = r * r, quarters + quarters_ahead
    odd = _polynomial(z, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    even = _polynomial(z, [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)])
    of_r = (r + r * z * odd).apply("copysign", r)  # the sum loses the sign of a zero
    size = x.graph.select((quarters & 1).apply("ne", 0), 1 + z * even, of_r)
    return size.view(INDEX).apply("xor", (quarters & 2) << 62).view(x.dtype)


def exp(x: Node) -> Node:
    gain, twos = _exponential(x)
    half = twos >> 1  # in two factors, so that neither overflows before the result does
    return (1 + gain) * _power_of_two(half) * _power_of_two(twos - half)


def expm1(x: Node) -> Node:
    gain, twos = _exponential(x)
    half = _power_of_two(twos - 1)  # likewise
    found = (2 * (half * gain + (half - 0.5))).apply("copysign", x)
    return x.graph.select(x < -_SATURATED, -1, found)


def tanh(x: Node) -> Node:
    gain = expm1((2 * abs(x)).apply("min", _SATURATED))
    return (gain / (gain + 2)).apply("copysign", x)


def log(x: Node) -> Node:
    bits = x.view(INDEX)
    twos = (bits - int(np.sqrt(0.5).view(np.int64))) >> _MANTISSA
    f = (bits - (twos << _MANTISSA)).view(x.dtype) - 1  # from √½ - 1 to √2 - 1
    # log(1 + f) is 2 atanh(s), and 2 s is f - s f.
    s, n = f / (2 + f), (twos + int(np.float64(_ROUNDER).view(np.int64))).view(x.dtype) - _ROUNDER
    tail = s * s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(1, 11)])
    found = n * _LOG_TWO_PIECES[0] + (f - (s * (f - tail) - n * _LOG_TWO_PIECES[1]))
    select = x.graph.select
    found = select(x > 0, found, select(x < 0, math.nan, x.graph.constant(-math.inf, x.dtype)))
    return select(x < math.inf, found, x)


def _exponential(x: Node) -> tuple[Node, Node]:
    """`g` and `n`, for `exp(x) = (1 + g) 2^n`."""
    x = x.apply("max", _UNDERFLOW).apply("min", _OVERFLOW)
    r, twos = _reduced(x, 1 / math.log(2), _LOG_TWO_PIECES)
    gain = r + r * r * _polynomial(r, [1 / math.factorial(k) for k in range(2, 14)])
    return gain, twos - int(np.float64(_ROUNDER).view(np.int64))


def _reduced(x: Node, inverse: float, pieces: Sequence[float]) -> tuple[Node, Node]:
    """`x` less the nearest multiple of the sum of `pieces`, and bits that end in that multiple."""
    rounded = x * inverse + _ROUNDER
    multiple = rounded - _ROUNDER
    for piece in pieces:
        x = x - multiple * piece
    return x, rounded.view(INDEX)


def _power_of_two(n: Node) -> Node:
    return ((n + _BIAS) << _MANTISSA).view(np.float64)


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """By Estrin's scheme, in which few operations wait for another."""
    terms = [x.graph.constant(c, x.dtype) for c in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
