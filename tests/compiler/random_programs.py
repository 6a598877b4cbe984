"""Random JAX programs whose results do not depend on how a compiler rounds or orders its sums.

The floats that a program computes with are small multiples of 1/8, or NaN, or infinite, so sums and
products of them are exact, and two compilers must agree on every comparison, index and trip count.
What cannot be exact, such as a sine, is either a result itself or is put back on the grid.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

NOT_FINITE = [np.nan, np.inf, -np.inf]
EXTREME = [*NOT_FINITE, 0.0, 1.0, -1.0, 1e22, -3e9, 2.0**31, -(2.0**63), 2.0**63, 1e-20, 710.5]
INTEGERS = [np.int32, np.int64, np.int32, np.int64, np.int8, np.uint8, np.uint32, np.uint64]
SMALL_SHAPES = [(), (), (2,), (3,), (5,), (2, 3), (4, 1), (3, 3), (2, 2, 2)]
LARGE_SHAPES = [(17,), (40,), (7, 9), (33, 3), (3, 5, 6), (301,), (18, 17)]
UNARY = [
    *(lax.sin, lax.cos, lax.exp, lax.log, lax.sin, lax.cos, lax.exp, lax.log, lax.tanh, lax.sqrt),
    *(lax.expm1, lax.cbrt, lax.atan, lax.tan, lax.rsqrt, lax.logistic),
    *(lambda x: x**-3, lambda x: x**1.5, lambda x: x**-0.5, lambda x: x / 3),
]
BINARY = [lax.pow, lax.atan2, lax.div, lax.rem]


class Program(NamedTuple):
    function: Callable
    """Returns a list of results that are exact, and a list of those that are rounded."""
    arguments: list[np.ndarray]
    """Each with a first axis over the members."""
    axes: list[int | None]
    """`None` for an argument that is the same for all members."""


def random_program(seed: int) -> Program:
    rng = np.random.default_rng(seed)
    real = [np.float64, np.float32][seed % 2]
    shapes = SMALL_SHAPES + LARGE_SHAPES * (seed // 2 % 2)
    members = [3, 11, 21, 37][rng.integers(4)]

    def draw(usual, unusual, dtype):
        """Only some members get the unusual values, which would soon spread to every result."""
        shape = (members, *shapes[rng.integers(len(shapes))])
        chance = rng.choice([0, 0, 0.3], members) / math.sqrt(math.prod(shape[1:]))
        odd = np.less(rng.random(shape).T, chance).T
        return np.where(odd, rng.choice(unusual, shape), usual(shape)).astype(dtype)

    on_grid = lambda shape: rng.integers(-31, 32, shape) / 8
    any_size = lambda shape: rng.normal(size=shape) * 10 ** rng.choice([0, 0, 1, 5, 7, 15], shape)
    arguments = [draw(any_size, EXTREME, real), *(draw(on_grid, NOT_FINITE, real) for _ in "abc")]
    for dtype in np.int32, np.int64:
        limits = np.iinfo(dtype)
        unusual = [limits.min, limits.max, -1, 0, limits.bits, 1000]
        arguments.append(draw(lambda shape: rng.integers(-6, 13, shape), unusual, dtype))
    axes = [0, 0, *(None if rng.random() < 0.3 else 0 for _ in arguments[2:])]
    arguments = [
        np.broadcast_to(x[0], x.shape) if axis is None else x
        for x, axis in zip(arguments, axes, strict=True)
    ]

    def function(wild, *tame):
        writer = _Writer(seed, real, shapes, tame, depth=0)
        writer.write(9)
        if seed % 3:  # lanes take new members in a while loop, which may be inside a scan
            writer.keep(*(writer.while_loop() if seed % 3 == 1 else writer.scan(loops=True)))
            writer.write(3)
        rounded = [writer.elementary(wild), writer.elementary(writer.real())]
        return [*writer.unused(), wild.astype(writer.pick(INTEGERS))], rounded

    return Program(function, arguments, axes)


def _on_grid(x):
    return jnp.where(jnp.isfinite(x), lax.rem(jnp.floor(8 * x), x.dtype.type(32)) / 8, x)


def _unsigned_zero(x):
    """The sign of a sum or of an extreme that is zero depends on the order of its terms."""
    return jnp.where(x == 0, 0, x)


class _Writer:
    """Adds operations on the arrays so far. With the same seed it adds the same ones."""

    def __init__(self, seed, real, shapes, values, depth):
        self.rng = np.random.default_rng([seed, depth])
        self.dtype, self.shapes, self.depth = real, shapes, depth
        self.values, self.given, self.used = list(values), len(values), set()

    def write(self, count):
        plain = [self.arithmetic, self.function, self.comparison, self.integers, self.conversion]
        plain += [self.reduction, self.product, self.move, self.move, self.padding, self.ordering]
        plain += [self.gather, self.scatter, self.window]
        control = [self.branches, self.scan, self.while_loop] if self.depth < 2 else []
        for _ in range(count):
            self.keep(*self.pick(plain + control)())

    def keep(self, *arrays):
        self.values += [x for x in arrays if 0 < x.size <= 2000]

    def unused(self):
        return [x for i, x in enumerate(self.values) if i >= self.given and i not in self.used]

    # Choosing operands

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def array(self, kinds="fiub", shape=None):
        """More often a recent one, so that chains grow long."""
        places = [i for i, x in enumerate(self.values) if x.dtype.kind in kinds]
        self.used.add(place := self.pick(places + 2 * places[-2:]))
        x = self.values[place]
        if shape is None or x.shape == shape:
            return x
        if x.ndim <= len(shape) and x.shape == shape[len(shape) - x.ndim :]:
            return jnp.broadcast_to(x, shape)
        return jnp.resize(x, shape)

    def real(self, shape=None):
        return self.array("f", shape)

    def with_axes(self):
        x = self.array()
        return x if x.ndim else self.like(x, self.pick([s for s in self.shapes if s]))

    def like(self, x, shape=None):
        shape = x.shape if shape is None else shape
        if self.rng.random() < 0.15:
            constant = self.rng.integers(-2, 4, self.pick([(), shape]))
            return jnp.broadcast_to(constant.astype(x.dtype), shape)
        return self.array("f" if x.dtype.kind == "f" else "iub", shape).astype(x.dtype)

    def index(self, shape=()):
        if self.rng.random() < 0.25:
            return self.rng.integers(-4, 9, shape)
        return self.array("i", shape).astype(self.pick([np.int32, np.int64]))

    def tamed(self, x):
        return _on_grid(x) if x.dtype.kind == "f" else x

    # Operations on each element

    def arithmetic(self):
        x = self.real()
        y, z = self.like(x), self.like(x)
        options = [
            *(lambda: x * y + z, lambda: x - y, lambda: x * x - abs(y), lambda: -x * jnp.sign(y)),
            *(lambda: lax.max(x, y), lambda: lax.min(x, y), lambda: lax.clamp(y, x, z)),
            *(lambda: jnp.round(x) + jnp.ceil(y), lambda: lax.round(x) / 4, lambda: x**3),
        ]
        return [_on_grid(self.pick(options)())]

    def elementary(self, x):
        if self.rng.random() < 0.7:
            return self.pick(UNARY)(_unsigned_zero(x))
        y = self.real(x.shape).astype(x.dtype)
        return self.pick(BINARY)(_unsigned_zero(x), _unsigned_zero(y))

    def function(self):
        """In float64, and shifted, so that it is most unlikely to be near a step of the grid."""
        y = self.elementary(self.real().astype(np.float64))
        return [_on_grid(y + 0.0137).astype(self.dtype)]

    def comparison(self):
        x, y = self.array(), self.array()
        x = x if x.shape == y.shape else self.like(x, y.shape)
        test = self.pick([lax.lt, lax.le, lax.eq, lax.ne, lax.gt, lax.ge])(x, self.like(x))
        test = self.pick([test, ~test, test & jnp.isfinite(x), test ^ jnp.isnan(x)])
        return [test, jnp.where(test, y, self.like(y))]

    def integers(self):
        x = self.array("iu").astype(self.pick(INTEGERS))
        options = [lax.div, lax.rem, jnp.floor_divide, jnp.mod, lax.add, lax.sub, lax.mul, lax.max]
        options += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        options += [lax.bitwise_xor, lambda x, y: ~x & y, lambda x, y: jnp.sign(x) * abs(y)]
        return [self.pick(options)(x, self.like(x))]

    def conversion(self):
        x = self.array()
        if x.dtype.kind != "f":
            return [_on_grid(x.astype(self.dtype))]
        return [(x * self.pick([1, 4, 64, 2.0**30])).astype(self.pick([*INTEGERS, bool]))]

    # Operations on whole arrays

    def reduction(self):
        x = self.with_axes()
        axes = tuple(a for a in range(x.ndim) if self.rng.random() < 0.6)
        reduce = self.pick([jnp.sum, jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all])
        return [self.tamed(reduce(x, axes))]

    def ordering(self):
        x = self.with_axes()
        options = [jnp.argmax, jnp.argmin, jnp.cumsum, jnp.sort, jnp.argsort]
        return [self.tamed(self.pick(options)(x, axis=self.between(0, x.ndim - 1)))]

    def product(self):
        x = self.with_axes()
        summed, *rest = map(int, self.rng.permutation(x.ndim))
        batches = rest[: self.between(0, len(rest))]
        free = self.pick([(), (2,), (5,)])
        y = self.like(x, (*(x.shape[a] for a in batches), *free, x.shape[summed]))
        numbers = ((summed,), (y.ndim - 1,)), (tuple(batches), tuple(range(len(batches))))
        return [self.tamed(lax.dot_general(x, y, numbers))]

    def move(self):
        x = self.with_axes()
        axis = self.between(0, x.ndim - 1)
        first, step = self.between(0, x.shape[axis] - 1), self.between(1, 3)
        options = [
            lambda: x.transpose(self.rng.permutation(x.ndim)),
            lambda: x.reshape(x.shape[::-1]),
            lambda: x.T.ravel(),
            lambda: jnp.flip(x, axis),
            lambda: jnp.roll(x, step, axis),
            lambda: lax.slice_in_dim(x, first, None, step, axis),
            lambda: lax.index_in_dim(x, first, axis, keepdims=False),
            lambda: jnp.concatenate([self.like(x), x], axis),
            lambda: jnp.stack([x, self.like(x)], axis),
            lambda: jnp.repeat(x, step, axis),
        ]
        return [self.pick(options)()]

    def padding(self):
        x = self.with_axes()
        widths = [
            (self.between(-1, 2), self.between(-(n > 1), 2), self.between(0, 1)) for n in x.shape
        ]
        return [lax.pad(x, self.like(x, ()), widths)]

    # Indices, which are often out of range

    def _places(self, x):
        shape = self.pick(self.shapes)
        places = [self.index(shape) if self.rng.random() < 0.4 else slice(None) for _ in x.shape]
        places[self.between(0, x.ndim - 1)] = self.index(shape)
        return tuple(places)

    def gather(self):
        x = self.with_axes()
        if self.rng.random() < 0.2:
            return [jnp.take_along_axis(x, self.index(x.shape), self.between(0, x.ndim - 1))]
        return [x.at[self._places(x)].get(mode=self.pick([None, "clip", "fill"]))]

    def scatter(self):
        x = self.with_axes()
        places = self._places(x)
        shape = jax.eval_shape(lambda: x[places]).shape
        name = self.pick(["set", "max", "min"] + 2 * ["add"] * (x.dtype != bool))
        # Of two values that are set at one place, either may stay.
        new = self.like(x, () if name == "set" or math.prod(shape) > 2000 else shape)
        return [self.tamed(getattr(x.at[places], name)(new, mode=self.pick([None, "clip"])))]

    def window(self):
        x = self.with_axes()
        shape = tuple(self.between(1, n) for n in x.shape)
        starts = [jnp.asarray(self.index(), np.int64) for _ in shape]
        if self.rng.random() < 0.5:
            return [lax.dynamic_slice(x, starts, shape)]
        return [lax.dynamic_update_slice(x, self.like(x, shape), starts)]

    # Control

    def _block(self, likes, loops=False):
        """A function of some arrays, and of those so far, whose results are like `likes`."""
        seed, outer = self.between(0, 2**31), list(self.values)

        def block(*arguments):
            inner = _Writer(seed, self.dtype, self.shapes, [*outer, *arguments], self.depth + 1)
            inner.write(inner.between(0, 3))
            if loops:
                inner.keep(*inner.while_loop())
            return [inner._successor(x, arguments) for x in likes]

        return block

    def _successor(self, like, arguments):
        """Often a variable, or a change to one, which a compiler will want to make in place."""
        same = [x for x in arguments if (x.shape, x.dtype) == (like.shape, like.dtype)]
        if not same or self.rng.random() < 0.4:
            return self.like(like)
        old = self.pick(same)
        options = [lambda: old, lambda: self.tamed(old + self.like(old))]
        if old.ndim:
            options.append(lambda: old.at[self.index()].set(self.like(old, old.shape[1:])))
            options.append(lambda: self.tamed(old[::-1] + self.like(old)))
        return self.pick(options)()

    def _variables(self):
        first = self.array()
        return [first, self.pick([self.like(first), self.array()]), self.real()][
            : self.between(1, 3)
        ]

    def branches(self):
        operands = self._variables()
        blocks = [self._block(operands) for _ in range(self.between(2, 3))]
        if len(blocks) == 2:
            return lax.cond(self.real(()) > 0, *blocks, *operands)
        return lax.switch(self.index(), blocks, *operands)

    def scan(self, loops=False):
        first, row = self._variables(), self.array(shape=self.pick(SMALL_SHAPES))
        rows = self.like(row, (self.pick([1, 3, 35]), *row.shape))
        block = self._block([*first, row], loops)

        def step(variables, row):
            *variables, written = block(*variables, row)
            return variables, written

        last, written = lax.scan(step, first, rows, reverse=self.pick([False, True]))
        return [*last, written]

    def while_loop(self):
        first = self._variables()
        passes = (8 * self.values[0].ravel()[0]).astype(int) + self.array("i", ()).astype(int)
        passes, block = passes % self.pick([3, 7, 20]), self._block(first)
        step = lambda x: [x[0] + 1, *block(*x)]
        return lax.while_loop(lambda x: x[0] < passes, step, [jnp.zeros((), int), *first])
