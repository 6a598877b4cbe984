"""A function that is compiled whole, and stays whole under `vmap` and differentiation.

It is traced once, for one member. A `vmap` is only noted, and is left to the back end. A derivative
is that of one member, and is again such a function.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._arrays import is_concrete
from ._backends import chosen_backend, lower_for_cpu, lower_through_xla, through_xla
from ._lowering._kernel_builder import Level
from ._programs._opaque import Arrays, Sparse, sparse, with_transpose, zero_tangent
from ._programs._program import from_jaxpr, opened
from ._programs._staged import Packing

KERNEL = "diffmech_kernel"
_LARGEST_FOLDED = 4096  # elements; a larger constant is passed like an argument

_kernel_p = Primitive(KERNEL)
_kernel_p.multiple_results = True


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of pytrees, as one kernel. It is traced at each call, so call it under `jit`."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        given, found = Packing(), Packing()
        leaves = given.pack(arguments)
        jaxpr = jax.make_jaxpr(lambda *xs: found.pack(function(*given.unpack(xs))))(*leaves)
        return found.unpack(_bind(jaxpr, leaves, chosen_backend()))

    return call


def _bind(jaxpr: Any, arguments: Sequence[Array], backend: str) -> Arrays:
    """With what the jaxpr closes over as further arguments. What it only hands on goes round it."""
    inner, constants = opened(jaxpr)
    outside = [not is_concrete(x) or x.size > _LARGEST_FOLDED for x in constants]
    inputs = dict(zip((*inner.constvars, *inner.invars), (*constants, *arguments), strict=True))
    handed_on = [type(x) is jax.extend.core.Var and x in inputs for x in inner.outvars]
    if any(outside) or any(handed_on):

        def closed(own: Arrays, arguments: Arrays) -> Arrays:
            rest = iter(own)
            every = [next(rest) if out else x for x, out in zip(constants, outside, strict=True)]
            results = jax.core.eval_jaxpr(inner, every, *arguments)
            return [x for x, skip in zip(results, handed_on, strict=True) if not skip]

        own = list(itertools.compress(constants, outside))
        jaxpr, arguments = jax.make_jaxpr(closed)(own, list(arguments)), [*own, *arguments]
    computed = iter(_kernel_p.bind(*arguments, jaxpr=jaxpr, levels=(), backend=backend))
    return [
        inputs[x] if skip else next(computed)
        for x, skip in zip(inner.outvars, handed_on, strict=True)
    ]


def _results(*_: Any, jaxpr: Any, levels: Sequence[Level], backend: str) -> tuple[list[Any], Any]:
    avals = list(jaxpr.out_avals)
    for level in reversed(levels):
        avals = [unmapped_aval(level.size, 0, x) for x in avals]
    return avals, jaxpr.effects


def _batch(arguments: Arrays, axes: Sparse, *, levels: Sequence[Level], **params: Any) -> tuple:
    moved = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arguments, axes, strict=True)
    ]
    batched = tuple(axis is not None for axis in axes)
    level = Level(len(moved[batched.index(True)]), batched)
    results = _kernel_p.bind(*moved, levels=(level, *levels), **params)
    return results, [0] * len(results)


def _jvp(
    primals: Arrays, tangents: Sparse, *, jaxpr: Any, levels: Sequence[Level], backend: str
) -> tuple:
    rule = functools.partial(_member_jvp, jaxpr, backend)
    for level in reversed(levels):
        axes = [0 if x else None for x in level.batched]
        rule = jax.vmap(rule, (axes, axes))
    results, d_results = rule(list(primals), sparse(tangents))
    return results, [
        zero_tangent(x) if d is None else d for x, d in zip(results, d_results, strict=True)
    ]


def _member_jvp(
    jaxpr: Any, backend: str, primals: Arrays, tangents: Sparse
) -> tuple[Arrays, Sparse]:
    """Three kernels: for the value, for the tangents, and for the cotangents. Only the last takes
    anything from the first, so that tangents alone need no run for the value."""
    linear = _Linearisation(jaxpr, [x is not None for x in tangents])

    def kernel(function: Callable[..., Arrays], *arguments: Arrays) -> Arrays:
        return _bind(
            jax.make_jaxpr(function)(*arguments), [x for xs in arguments for x in xs], backend
        )

    found, count = kernel(linear.values, primals), len(jaxpr.out_avals)
    d_results = iter(
        with_transpose(
            lambda fixed, given: kernel(linear.push, fixed[: len(primals)], given),
            lambda fixed, given: kernel(
                linear.pull, fixed[: len(primals)], fixed[len(primals) :], given
            ),
            [*primals, *found[count:]],
            [x for x in tangents if x is not None],
        )
    )
    return found[:count], [next(d_results) if moves else None for moves in linear.moving_results]


class _Linearisation:
    """A function as two parts: one for its results and *residuals*, and one linear in the tangents.

    Of the residuals, only those that a loop gave are *saved*. The rest are cheaper to compute again.
    """

    def __init__(self, jaxpr: Any, moving: Sequence[bool]) -> None:
        likes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in jaxpr.in_avals
        ]
        self._tangents, self._count = list(itertools.compress(likes, moving)), len(jaxpr.out_avals)
        inexact, parts = [jnp.issubdtype(x.dtype, jnp.inexact) for x in jaxpr.out_avals], Packing()

        def split(*arguments: Array) -> Arrays:
            def of_moving(*given: Array) -> tuple[Arrays, Arrays]:
                rest = iter(given)
                results = jaxpr_as_fun(jaxpr)(
                    *(next(rest) if m else x for x, m in zip(arguments, moving, strict=True))
                )
                return list(itertools.compress(results, inexact)), results

            _, linear, results = jax.linearize(
                of_moving, *itertools.compress(arguments, moving), has_aux=True
            )
            return [*results, *parts.pack(linear)]

        self._known = jax.make_jaxpr(split)(*likes)
        residuals = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in self._known.out_avals[self._count :]
        ]
        self._linear = jax.make_jaxpr(lambda xs, dxs: parts.unpack(xs)(*dxs))(
            residuals, self._tangents
        )

        known, linear = from_jaxpr(self._known), from_jaxpr(self._linear)
        loops = (
            x for x in known.operations if x.primitive.name in ("scan", "while", "diffmech_call")
        )
        dear = known.downstream(i for x in loops for i in x.outputs)
        self._saved = [i in dear for i in known.outputs[self._count :]]
        reached = linear.downstream(linear.inputs[len(residuals) :])
        self._nonzero = [i in reached for i in linear.outputs]
        rest = iter(self._nonzero)
        self.moving_results = [x and next(rest) for x in inexact]

    def values(self, primals: Arrays) -> Arrays:
        found = jaxpr_as_fun(self._known)(*primals)
        return [*found[: self._count], *itertools.compress(found[self._count :], self._saved)]

    def push(self, primals: Arrays, tangents: Arrays) -> Arrays:
        return self._apply(jaxpr_as_fun(self._known)(*primals)[self._count :], *tangents)

    def pull(self, primals: Arrays, saved: Arrays, cotangents: Arrays) -> Arrays:
        rest, again = iter(saved), jaxpr_as_fun(self._known)(*primals)[self._count :]
        residuals = [next(rest) if kept else x for x, kept in zip(again, self._saved, strict=True)]
        linear = functools.partial(self._apply, residuals)
        return list(jax.linear_transpose(linear, *self._tangents)(cotangents))

    def _apply(self, residuals: Arrays, *tangents: Array) -> Arrays:
        return list(
            itertools.compress(jaxpr_as_fun(self._linear)(*residuals, *tangents), self._nonzero)
        )


# JAX must not ask for high-level operations inside to be expanded early: lowering does it.
setattr(_kernel_p, "is_high", lambda *_, **__: False)  # noqa: B010
_kernel_p.def_impl(through_xla)
_kernel_p.def_effectful_abstract_eval(_results)
mlir.register_lowering(_kernel_p, functools.partial(lower_through_xla, "the device is not a CPU"))
mlir.register_lowering(_kernel_p, lower_for_cpu, platform="cpu")
ad.primitive_jvps[_kernel_p] = _jvp
batching.primitive_batchers[_kernel_p] = _batch
