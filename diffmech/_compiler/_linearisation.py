"""Splitting the derivative of a kernel into its value, its tangents and its cotangents."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from ._programs._opaque import CALL, Arrays, like
from ._programs._program import from_jaxpr, opened, pruned
from ._programs._staged import Packing


class Linearisation:
    """A function as two parts: one for its results and *residuals*, and one linear in the tangents.

    Of the residuals, only those that an integration gave are *saved*. The rest are computed
    again, so that a derivative seldom needs the value.
    """

    def __init__(self, jaxpr: Any, moving: Sequence[bool]) -> None:
        likes = [like(x) for x in jaxpr.in_avals]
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
        residuals = [like(x) for x in self._known.out_avals[self._count :]]
        self._linear = jax.make_jaxpr(lambda xs, dxs: parts.unpack(xs)(*dxs))(
            residuals, self._tangents
        )

        self._saved = self._from_integrations()
        linear = from_jaxpr(self._linear)
        reached = linear.downstream(linear.inputs[len(residuals) :])
        self._nonzero = [i in reached for i in linear.outputs]
        rest = iter(self._nonzero)
        self.moving_results = [x and next(rest) for x in inexact]

    def _from_integrations(self) -> list[bool]:
        """For each residual, whether it may depend on one."""
        count, total = self._count, len(self._known.out_avals)
        if not _has_call(pruned(self._known, [i >= count for i in range(total)])):
            return [False] * (total - count)
        known = from_jaxpr(self._known)
        loops = (x for x in known.operations if x.primitive.name in ("scan", "while", CALL))
        dear = known.downstream(i for x in loops for i in x.outputs)
        return [i in dear for i in known.outputs[count:]]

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


def _has_call(jaxpr: Any) -> bool:
    """Of an integration, at any depth."""
    return any(
        x.primitive.name == CALL or any(map(_has_call, jaxprs_in_params(x.params)))
        for x in opened(jaxpr)[0].eqns
    )
