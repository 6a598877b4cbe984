"""A recurrence as a JAX primitive, which is differentiated on its graph and not by tracing."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._derivatives import linearised, transposed
from ._in_jax import solve_in_jax
from ._recurrence import Recurrence

_series_p = Primitive("diffmech_series")
_series_p.multiple_results = True

_linearised = functools.lru_cache(maxsize=32)(linearised)
_transposed = functools.lru_cache(maxsize=32)(transposed)


def solve(recurrence: Recurrence, scale: Array, first: Array, *others: Array) -> list[Array]:
    """The tables and the last terms. There is no derivative with respect to the `scale`."""
    return _series_p.bind(jax.lax.stop_gradient(scale), first, *others, recurrence=recurrence)


def _results(scale: Any, first: Any, *_: Any, recurrence: Recurrence) -> list[Any]:
    shapes = [(recurrence.length, *x.shape) for x in recurrence.tables]
    shapes += [x.shape for x in recurrence.lasts]
    return [scale.update(shape=x, weak_type=False) for x in shapes]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, recurrence: Recurrence) -> tuple:
    (scale, _, *others), (_, d_first, *d_others) = primals, tangents
    moving = tuple(type(x) is not ad.Zero for x in d_others)
    primal, tangent = _linearised(recurrence, moving)
    results = _series_p.bind(*primals, recurrence=primal)
    factors, split = results.pop(len(recurrence.tables)), len(recurrence.constants)
    constants = [*others[:split], *itertools.compress(d_others[:split], moving)]
    series = [factors, *itertools.compress(d_others[split:], moving[split:])]
    operands = (scale, ad.instantiate_zeros(d_first), *constants, *series)
    return results, _series_p.bind(*operands, recurrence=tangent)


def _transpose(
    cotangents: list[Any], scale: Array, first: Any, *others: Any, recurrence: Recurrence
) -> list[Any]:
    linear, split = tuple(map(ad.is_undefined_primal, others)), len(recurrence.constants)
    reverse, cotangents = (
        _transposed(recurrence, linear),
        list(map(ad.instantiate_zeros, cotangents)),
    )
    of_tables, of_lasts = cotangents[: len(recurrence.tables)], cotangents[len(recurrence.tables) :]
    constants, series = (
        [x for x in part if not ad.is_undefined_primal(x)]
        for part in (others[:split], others[split:])
    )
    zero = jnp.zeros(recurrence.state.shape, scale.dtype)
    operands = (*constants, *of_lasts, *series, *(jax.lax.rev(x, (0,)) for x in of_tables))
    results = _series_p.bind(scale, zero, *operands, recurrence=reverse)
    d_series, (d_first, *d_constants) = (
        results[: len(reverse.tables)],
        results[len(reverse.tables) :],
    )
    pulled = iter([*d_constants, *(jax.lax.rev(x, (0,)) for x in d_series)])
    d_others = [next(pulled) if x else None for x in linear]
    return [None, d_first if ad.is_undefined_primal(first) else None, *d_others]


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, recurrence: Recurrence) -> tuple:
    results = jax.vmap(functools.partial(solve_in_jax, recurrence=recurrence), tuple(axes))(
        *operands
    )
    return results, [0] * len(results)


_series_p.def_impl(solve_in_jax)
_series_p.def_abstract_eval(_results)
mlir.register_lowering(_series_p, mlir.lower_fun(solve_in_jax, multiple_results=True))
ad.primitive_jvps[_series_p] = _jvp
ad.primitive_transposes[_series_p] = _transpose
batching.primitive_batchers[_series_p] = _batch
