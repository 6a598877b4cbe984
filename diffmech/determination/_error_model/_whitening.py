"""Turning residuals into independent unit errors when nested groups of them share an offset.

The covariance is `D + Σ Z S Zᵀ`: `D` has a 2 × 2 block for each row, and each level adds an offset
of covariance `S` to the rows of each of its groups. One level is whitened by `1 - U K Uᵀ`, where
`U` is `Z` as the levels below have whitened it and `K` is 2 × 2. Since the groups are nested, `U`
never reaches outside its group. So the whole is one sweep up the tree of groups and one down, and
costs in proportion to the number of rows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

_Blocks = TypeVar("_Blocks", bound=Any)  # (groups, 2, k), of NumPy or of JAX


class Groups(NamedTuple):
    """One level of the tree. Its members are the groups of the level below, or rows."""

    parents: NDArray[np.int64]
    """The group of each member. Those of a group are neighbours."""
    starts: NDArray[np.int64]
    """The first member of each group."""
    of_rows: NDArray[np.int64]
    """The group of each row, in the rows' own order."""

    def total(self, members: NDArray) -> NDArray:
        return np.add.reduceat(members, self.starts)


class Tree(NamedTuple):
    """Nested groups of the optical rows, the smallest first."""

    order: NDArray[np.int64]
    """The rows, as members of the first level."""
    levels: tuple[Groups, ...]

    @classmethod
    def of(cls, labels: Sequence[NDArray[np.int64]]) -> "Tree":
        """Rows are together at a level if they have the same labels there and at all above."""
        order = np.lexsort(labels)
        differs = np.diff(np.array(labels)[:, order], prepend=-1) != 0
        levels, members = [], np.arange(len(order))
        for is_first in np.logical_or.accumulate(differs[::-1])[::-1]:
            of_rows = np.empty_like(order)
            of_rows[order] = np.cumsum(is_first) - 1
            begins = is_first[members]
            levels.append(Groups(np.cumsum(begins) - 1, np.flatnonzero(begins), of_rows))
            members = members[begins]
        return cls(order, tuple(levels))


class Level(NamedTuple):
    """How the offsets of one level's groups are whitened; each is `(groups, 2, 2)`."""

    gain: NDArray[np.float64]
    """`K`"""
    remainder: NDArray[np.float64]
    """What is left of an offset of the whole group: `U` becomes `U` times this."""
    information: NDArray[np.float64]
    """`Uᵀ U`"""


class Whitening(NamedTuple):
    """A square root of the inverse covariance of all the residuals."""

    rows: NDArray[np.float64]
    """`(n, 2, 2)` for each row's own error; zero for a row that is not used."""
    tree: Tree | None = None
    levels: tuple[Level, ...] = ()

    @classmethod
    def with_offsets(cls, rows: NDArray, tree: Tree, sigmas: Sequence[NDArray]) -> "Whitening":
        """`sigmas` are those of each level's offsets in RA cos(dec) and dec, `(groups, 2)`."""
        members = rows[tree.order]
        information, levels = members.mT @ members, []
        for groups, sigma in zip(tree.levels, sigmas, strict=True):
            information, scale = groups.total(information), sigma[:, :, None] * sigma[:, None]
            gain = scale * _shrinkage(scale * information)
            remainder = np.eye(2) - gain @ information
            levels.append(Level(gain, remainder, information))
            information = remainder.mT @ information @ remainder
        return cls(rows, tree, tuple(levels))

    def __call__(self, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        """Of `(n, 2, k)` residuals, or their partials."""
        found = self.rows @ columns
        if (tree := self.tree) is not None:
            optical = slice(len(tree.order))
            rows, groups = self.rows[optical], tree.levels
            moments = (rows.mT @ found[optical])[tree.order]
            parents = [x.parents for x in groups]
            offsets = shared_part(self.levels, parents, moments, lambda i, x: groups[i].total(x))
            found[optical] -= rows @ offsets[groups[0].of_rows]
        return found


def shared_part(
    levels: Sequence[Level],
    parents: Sequence[Any],
    moments: _Blocks,
    total: Callable[[int, _Blocks], _Blocks],
) -> _Blocks:
    """What whitening takes from the residuals of each of the smallest groups.

    `moments` are the rows' residuals times their own inverse covariances, and `total` adds members
    up into the groups of the level that it is given.
    """
    taken = []
    for number, level in enumerate(levels):
        moments = total(number, moments)
        taken.append(level.gain @ moments)
        moments = level.remainder.mT @ (level.remainder.mT @ moments)
    found: _Blocks = taken[-1]
    for number in reversed(range(len(levels) - 1)):
        found = taken[number] + levels[number].remainder @ found[parents[number + 1]]
    return found


def _shrinkage(gram: NDArray) -> NDArray:
    """`F` such that `1 - V F Vᵀ` is `(1 + V Vᵀ)^(-1/2)`, for `gram = Vᵀ V`.

    It is the inverse of `A + √A`, with `A = 1 + gram`. In closed form, since NumPy is slow at many
    small matrices: `√A = (A + √det A) / √(trace A + 2 √det A)`.
    """
    a, b, c = 1 + gram[:, 0, 0], gram[:, 0, 1], 1 + gram[:, 1, 1]
    root = np.sqrt(np.maximum(a * c - b * b, a + c - 1))  # the bound is against rounding
    over = 1 / np.sqrt(a + c + 2 * root)
    a, b, c = a + (a + root) * over, b + b * over, c + (c + root) * over
    return (np.array([c, -b, -b, a]) / (a * c - b * b)).T.reshape(-1, 2, 2)
