"""A call that JAX differentiates by our rules, in either mode and to any order.

`custom_vjp` forbids forward mode, and a `custom_jvp` rule cannot bring its own transpose and is
lost under `scan` at second order. A primitive has neither limit.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

Arrays = list[Array]
Sparse = list[Any]
"""Arrays, with `None` for each that is zero or absent."""

CALL = "diffmech_call"
_WIDE = 5  # members, or rows of a Jacobian


class Shortcut(NamedTuple):
    """A cheaper function, which is as good as long as only the first `results` are used."""

    function: Callable[[Arrays], Arrays]
    results: int


def with_derivative(
    function: Callable[[Arrays], Arrays],
    jvp: Callable[[Arrays, Sparse], tuple[Arrays, Sparse]],
    arguments: Sequence[Array],
    wide: Callable[[Arrays], Arrays] | None = None,
    shortcut: Shortcut | None = None,
) -> Arrays:
    """`function(arguments)`, differentiated by `jvp`. None of them may close over a tracer.

    `wide` is the same function, in a form for XLA to take under a `vmap` of many members.
    """
    jaxpr = jax.make_jaxpr(function)(list(arguments))
    return _call_p.bind(*arguments, jaxpr=jaxpr, jvp=jvp, wide=wide, shortcut=shortcut)


def with_transpose(
    function: Callable[[Arrays, Arrays], Arrays],
    transpose: Callable[[Arrays, Arrays], Arrays],
    fixed: Sequence[Array],
    linear: Sequence[Array],
) -> Arrays:
    """`function(fixed, linear)`, a linear map whose transpose is `transpose(fixed, cotangents)`.

    Both must be differentiable in their turn, and neither may close over a tracer.
    """
    jaxpr = jax.make_jaxpr(function)(list(fixed), list(linear))
    return _linear_p.bind(*fixed, *linear, jaxpr=jaxpr, transpose=transpose, split=len(fixed))


def with_lean_form(
    function: Callable[[Arrays, Arrays], Arrays], lean: Callable[[Arrays, Arrays], Arrays]
) -> Callable[[Arrays, Arrays], Arrays]:
    """`function`, giving way to `lean` in a wide batch and in its own derivatives.

    They give the same result, and `lean` in less memory. Neither may close over a tracer.
    """

    def call(first: Arrays, second: Arrays) -> Arrays:
        def joined(form: Callable[[Arrays, Arrays], Arrays]) -> Callable[[Arrays], Arrays]:
            return lambda arguments: form(arguments[: len(first)], arguments[len(first) :])

        jvp = functools.partial(sparse_jvp, joined(lean))
        return with_derivative(joined(function), jvp, [*first, *second], joined(lean))

    return call


def sparse_jvp(
    function: Callable[[Arrays], Arrays], primals: Arrays, tangents: Sparse
) -> tuple[Arrays, Sparse]:
    moving = [i for i, x in enumerate(tangents) if x is not None]

    def of_moving(*values: Array) -> Arrays:
        changed = dict(zip(moving, values, strict=True))
        return function([changed.get(i, x) for i, x in enumerate(primals)])

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def sparse(tangents: Sequence[Any]) -> Sparse:
    return [None if type(x) is ad.Zero else x for x in tangents]


def _primitive(name: str) -> Primitive:
    def run(*arguments: Array, jaxpr: Any, **_: Any) -> Arrays:
        return jaxpr_as_fun(jaxpr)(*arguments)

    primitive = Primitive(name)
    primitive.multiple_results = True
    # JAX must not ask for high-level operations inside to be expanded early: lowering does it.
    setattr(primitive, "is_high", lambda *_, **__: False)  # noqa: B010
    primitive.def_impl(run)
    primitive.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=True))
    return primitive


def zero_tangent(x: Any) -> ad.Zero:
    return ad.Zero(jax.typeof(x).to_tangent_aval())


def _call_jvp(primals: Arrays, tangents: Sparse, *, jvp: Callable, **_: Any) -> tuple:
    out, d_out = jvp(list(primals), sparse(tangents))
    return out, [zero_tangent(x) if dx is None else dx for x, dx in zip(out, d_out, strict=True)]


def _call_batch(
    arguments: Arrays,
    axes: Sparse,
    *,
    jaxpr: Any,
    jvp: Callable,
    wide: Callable | None,
    shortcut: Shortcut | None,
) -> tuple:
    axes = list(axes)
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    wide = wide and jax.vmap(wide, (axes,))
    function = (
        wide if wide and size >= _WIDE else jax.vmap(lambda xs: jaxpr_as_fun(jaxpr)(*xs), (axes,))
    )
    shortcut = shortcut and shortcut._replace(function=jax.vmap(shortcut.function, (axes,)))
    out = with_derivative(function, jax.vmap(jvp, (axes, axes)), arguments, wide, shortcut)
    return out, [0] * len(out)


def _call_pruned(used: Sequence[bool], *given: Any) -> tuple[list[bool], Any]:
    equation = given[-1]  # what comes before it differs between versions of JAX
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    if (shortcut := equation.params["shortcut"]) and not any(used[shortcut.results :]):
        jaxpr = jax.make_jaxpr(shortcut.function)([like(x.aval) for x in equation.invars])
        equation = equation.replace(params=equation.params | {"jaxpr": jaxpr, "shortcut": None})
    return [True] * len(equation.invars), equation


def like(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _linear_jvp(primals: Arrays, tangents: Sparse, *, jaxpr: Any, **params: Any) -> tuple:
    _, d_out = sparse_jvp(lambda xs: jaxpr_as_fun(jaxpr)(*xs), primals, sparse(tangents))
    return _linear_p.bind(*primals, jaxpr=jaxpr, **params), d_out


def _linear_transpose(
    cotangents: Sparse, *arguments: Any, jaxpr: Any, transpose: Callable, split: int
) -> Sparse:
    pulled = transpose(list(arguments[:split]), [ad.instantiate_zeros(x) for x in cotangents])
    wanted = map(ad.is_undefined_primal, arguments[split:])
    return [None] * split + [x if keep else None for x, keep in zip(pulled, wanted, strict=True)]


def _linear_batch(
    arguments: Arrays, axes: Sparse, *, jaxpr: Any, transpose: Callable, split: int
) -> tuple:
    fixed_axes, linear_axes = list(axes[:split]), list(axes[split:])

    def batched_transpose(fixed: Arrays, cotangents: Arrays) -> Arrays:
        pulled = jax.vmap(transpose, (fixed_axes, 0))(fixed, cotangents)
        return [
            x.sum(0) if axis is None else jnp.moveaxis(x, 0, axis)
            for x, axis in zip(pulled, linear_axes, strict=True)
        ]

    function = jax.vmap(lambda a, b: jaxpr_as_fun(jaxpr)(*a, *b), (fixed_axes, linear_axes))
    out = with_transpose(function, batched_transpose, arguments[:split], arguments[split:])
    return out, [0] * len(out)


_call_p = _primitive(CALL)
ad.primitive_jvps[_call_p] = _call_jvp
batching.primitive_batchers[_call_p] = _call_batch
pe.dce_rules[_call_p] = _call_pruned

_linear_p = _primitive("diffmech_linear_call")
ad.primitive_jvps[_linear_p] = _linear_jvp
ad.primitive_transposes[_linear_p] = _linear_transpose
batching.primitive_batchers[_linear_p] = _linear_batch
