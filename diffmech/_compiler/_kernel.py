"""A function that is compiled whole, and stays whole under `vmap` and differentiation.

It is traced once, for one member. A `vmap` is only noted, and is left to the back end. A derivative
is that of one member, and is again such a function.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .._arrays import is_concrete
from .._garbage import without_collection
from ._backends import choose_backend, chosen_backend, lower_for_cpu, lower_through_xla, through_xla
from ._linearisation import Linearisation
from ._lowering._kernel_builder import Level
from ._one_pass import is_in_one_pass
from ._programs._opaque import Arrays, Sparse, sparse, sparse_jvp, with_transpose, zero_tangent
from ._programs._program import opened, pruned
from ._programs._staged import Packing

KERNEL = "diffmech_kernel"
_LARGEST_FOLDED = 4096  # elements; a larger constant is passed like an argument

_kernel_p = Primitive(KERNEL)
_kernel_p.multiple_results = True
# Each jaxpr's pruned forms, by the results that they keep; and all that are such forms.
_prunings = weakref.WeakKeyDictionary[Any, dict[tuple[bool, ...], Any]]()
_lean = weakref.WeakSet[Any]()


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of pytrees, as one kernel. It is traced at each call, so call it under `jit`."""

    @functools.wraps(function)
    @without_collection()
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
    if levels and is_in_one_pass():
        return _batch_inside(arguments, axes, levels=levels, **params)
    moved = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arguments, axes, strict=True)
    ]
    batched = tuple(axis is not None for axis in axes)
    level = Level(len(moved[batched.index(True)]), batched)
    results = _kernel_p.bind(*moved, levels=(level, *levels), **params)
    return results, [0] * len(results)


def _batch_inside(
    arguments: Arrays, axes: Sparse, *, jaxpr: Any, levels: Sequence[Level], backend: str
) -> tuple:
    """Each member takes the new axis itself. For the directions of a derivative, the work that they
    share is then done once, and the lanes are left to the members."""
    depths = [sum(level.batched[i] for level in levels) for i in range(len(arguments))]
    moved = [
        x if axis is None else jnp.moveaxis(x, axis, depth)
        for x, axis, depth in zip(arguments, axes, depths, strict=True)
    ]
    own = [jax.ShapeDtypeStruct(x.shape[n:], x.dtype) for x, n in zip(moved, depths, strict=True)]
    inner_axes = tuple(None if axis is None else 0 for axis in axes)
    wider = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), inner_axes))(*own)
    results = _kernel_p.bind(*moved, jaxpr=wider, levels=levels, backend=backend)
    return results, [len(levels)] * len(results)


def _pruned(used: Sequence[bool], *given: Any) -> tuple[list[bool], Any]:
    """Without the results that are not used, nor the work for them."""
    equation = given[-1]  # what comes before it differs between versions of JAX
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    params = equation.params | {"jaxpr": _pruned_once(equation.params["jaxpr"], tuple(used))}
    outputs = list(itertools.compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(params=params, outvars=outputs)


def _pruned_once(jaxpr: Any, used: tuple[bool, ...]) -> Any:
    """The same object every time. JAX prunes often, and lowers each new jaxpr afresh."""
    if all(used) and jaxpr in _lean:
        return jaxpr
    known = _prunings.setdefault(jaxpr, {})
    if used not in known:
        known[used] = pruned(jaxpr, used)
        _lean.add(known[used])
    return known[used]


def _jvp(
    primals: Arrays, tangents: Sparse, *, jaxpr: Any, levels: Sequence[Level], backend: str
) -> tuple:
    rule = functools.partial(_joint_jvp if is_in_one_pass() else _member_jvp, jaxpr, backend)
    for level in reversed(levels):
        axes = [0 if x else None for x in level.batched]
        rule = jax.vmap(rule, (axes, axes))
    results, d_results = rule(list(primals), sparse(tangents))
    return results, [
        zero_tangent(x) if d is None else d for x, d in zip(results, d_results, strict=True)
    ]


@without_collection()
def _joint_jvp(
    jaxpr: Any, backend: str, primals: Arrays, tangents: Sparse
) -> tuple[Arrays, Sparse]:
    """One kernel for the value and the tangents."""

    def both(primals: Arrays, tangents: Sparse) -> tuple[Arrays, Sparse]:
        function = jaxpr_as_fun(jaxpr)
        results, d_results = sparse_jvp(lambda xs: function(*xs), primals, tangents)
        return results, [None if d.dtype == jax.dtypes.float0 else d for d in d_results]

    with choose_backend(backend):
        found: tuple[Arrays, Sparse] = as_kernel(both)(primals, tangents)
    return found


@without_collection()
def _member_jvp(
    jaxpr: Any, backend: str, primals: Arrays, tangents: Sparse
) -> tuple[Arrays, Sparse]:
    """Three kernels: for the value, for the tangents, and for the cotangents. Only the last takes
    anything from the first, so that tangents alone need no run for the value."""
    linear = Linearisation(jaxpr, [x is not None for x in tangents])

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


def _lower_for_cpus(context: Any, *operands: Any, **params: Any) -> Sequence[Any]:
    """XLA cannot share a kernel among the devices of a sharded program. Each would do it all."""
    module, levels = context.module_context, params["levels"]
    devices = getattr(module.axis_context, "num_devices", 1)  # inside a `shard_map` there is one
    if (mesh := jax.sharding.get_abstract_mesh()).empty:
        mesh = jax.sharding.AbstractMesh((devices,), ("members",), (jax.sharding.AxisType.Auto,))
    shareable = mesh.are_all_axes_auto and not module.lowering_parameters.for_export
    if devices == 1 or not levels or levels[0].size % devices or not shareable:
        return lower_for_cpu(context, *operands, **params)
    each, own = jax.P(mesh.axis_names), levels[0]._replace(size=levels[0].size // devices)
    shared = jax.shard_map(
        functools.partial(_kernel_p.bind, **params | {"levels": (own, *levels[1:])}),
        mesh=mesh,
        in_specs=tuple(each if x else jax.P() for x in own.batched),
        out_specs=each,
        check_vma=False,
    )
    return mlir.lower_fun(shared, multiple_results=True)(context, *operands)


# JAX must not ask for high-level operations inside to be expanded early: lowering does it.
setattr(_kernel_p, "is_high", lambda *_, **__: False)  # noqa: B010
_kernel_p.def_impl(through_xla)
_kernel_p.def_effectful_abstract_eval(_results)
mlir.register_lowering(_kernel_p, functools.partial(lower_through_xla, "the device is not a CPU"))
mlir.register_lowering(_kernel_p, _lower_for_cpus, platform="cpu")
pe.dce_rules[_kernel_p] = _pruned
ad.primitive_jvps[_kernel_p] = _jvp
batching.primitive_batchers[_kernel_p] = _batch
