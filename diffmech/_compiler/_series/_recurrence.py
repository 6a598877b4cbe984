"""Power series that determine their own next terms, as those of a motion do."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

from .._scalars._graph import Nodes, ancestors
from .._scalars._node import Node
from ._terms import Terms, series_among


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Every node of its graph stands for a series of `len(weights)` terms.

    The first term of `state` is given, and term `k + 1` is term `k` of `rates`, times `weights[k]`
    and a scale. With the weights `1 / (k + 1)` that solves an ODE. The derivative of a recurrence
    and the transpose of a linear one are recurrences too.

    The operands are the scale, the first `state`, the `constants`, and a table for each array of
    `series`, with a row for each term. The results are such `tables`, and the `lasts`' last terms.
    """

    weights: tuple[float, ...]
    state: Nodes
    rates: Nodes
    constants: tuple[Nodes, ...]
    series: tuple[Nodes, ...]
    tables: tuple[Nodes, ...]
    lasts: tuple[Nodes, ...]

    def __repr__(self) -> str:
        return f"Recurrence({len(self.state)} series of {self.length} terms)"

    @property
    def length(self) -> int:
        return len(self.weights)

    @property
    def inputs(self) -> tuple[Nodes, ...]:
        return self.state, *self.constants, *self.series

    @property
    def outputs(self) -> tuple[Nodes, ...]:
        return self.rates, *self.tables, *self.lasts

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return ancestors(flat(self.outputs))

    @functools.cached_property
    def varying(self) -> set[Node]:
        """The nodes that have more than a first term."""
        return series_among(self.nodes, flat([self.state, *self.series]))

    @functools.cached_property
    def terms(self) -> Terms:
        return Terms(flat([self.state, *self.series]), flat(self.outputs), self.varying)

    @property
    def cost(self) -> int:
        """In operations, about."""
        return self.length * (len(self.nodes) + self.length * len(self.terms.sums) // 2)


def flat(arrays: Iterable[Nodes]) -> list[Node]:
    return [node for array in arrays for node in array.flat]
