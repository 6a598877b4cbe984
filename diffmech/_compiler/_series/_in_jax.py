"""Solving a recurrence with JAX's own operations, for XLA."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._scalars._graph import evaluate
from .._scalars._node import Node
from ._recurrence import Recurrence, flat

_IN_LAX: dict[str, Any] = {
    **{op: getattr(lax, f"bitwise_{op}") for op in ("and", "or", "xor", "not")},
    "frozen": lax.stop_gradient,
    "stretched": jnp.zeros_like,
    "rint": jnp.rint,
}


def _apply(node: Node, *args: Any) -> Any:
    if node.value is not None:
        return node.value
    if node.op == "convert":
        return lax.convert_element_type(args[0], node.dtype)
    return (_IN_LAX.get(node.op) or getattr(lax, node.op))(*args)


def solve_in_jax(scale: Array, first: Array, *others: Array, recurrence: Recurrence) -> list[Array]:
    terms, length, split = recurrence.terms, recurrence.length, len(recurrence.constants)
    wanted, pairs = flat(recurrence.outputs), list(terms.sums)
    kept = list(dict.fromkeys(node for pair in pairs for node in pair))
    tables = [x.reshape(length, -1) for x in others[split:]]
    series = jnp.concatenate([jnp.zeros((length, 0), scale.dtype), *tables], axis=1)
    numbers = [x for array in (first, *others[:split], series[0]) for x in jnp.ravel(array)]
    firsts = dict(zip(flat(recurrence.inputs), numbers, strict=True))
    firsts |= zip(recurrence.nodes, evaluate(recurrence.nodes, firsts, _apply), strict=True)

    def stacked(values: Sequence[Any]) -> Array:
        return jnp.stack(values) if values else jnp.zeros(0, scale.dtype)

    def next_term(carry: tuple[Array, Array], row: Any) -> tuple[Any, Array]:
        # The first row of the history and those from `k` on are zero, so they add nothing.
        (history, rates), (k, weight, given) = carry, row
        left, right = (history[:, np.array([kept.index(x[i]) for x in pairs], int)] for i in (0, 1))
        sums = jnp.sum(left * jnp.roll(right[::-1], k + 1, axis=0), axis=0)
        order = k.astype(scale.dtype)
        inputs = [terms.k, terms.inverse, *terms.sums.values()]
        inputs += [terms[x] for x in flat([recurrence.state, *recurrence.series])]
        values = [order, 1 / order, *sums, *(scale * weight * rates), *given]
        found = evaluate(
            [terms[x] for x in kept + wanted],
            firsts | dict(zip(inputs, values, strict=True)),
            _apply,
        )
        history = lax.dynamic_update_index_in_dim(history, stacked(found[: len(kept)]), k, 0)
        results = stacked(found[len(kept) :])
        return (history, results[: len(rates)]), results

    start = stacked([firsts[x] for x in wanted])
    rows = (np.arange(1, length), np.array(recurrence.weights[:-1], scale.dtype), series[1:])
    history = jnp.zeros((length, len(kept)), scale.dtype)
    found = jnp.vstack([start, lax.scan(next_term, (history, start[: len(first)]), rows)[1]])
    _, *parts = jnp.split(found, np.cumsum([x.size for x in recurrence.outputs])[:-1], axis=1)
    count = len(recurrence.tables)
    results = [x.reshape(length, *y.shape) for x, y in zip(parts, recurrence.tables, strict=False)]
    return results + [
        x[-1].reshape(y.shape) for x, y in zip(parts[count:], recurrence.lasts, strict=True)
    ]
