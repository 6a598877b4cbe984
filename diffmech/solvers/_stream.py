"""Any number of members, a chunk at a time on every core, from one compiled program."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from diffrax import RESULTS
from numpy.typing import NDArray

from .._arrays import aligned_zeros
from .._compiler import choose_backend, chosen_backend
from .._cores import cores
from ._members import Common, Inputs
from ._path import Path

Progress = Callable[[int, int], None]

# Members in a chunk. Each size is compiled for, and the last chunk is padded, so there are a few.
_SIZES = (1, 8, 64, 512)
_WIDEST = 2**16  # on an accelerator
_MOST_OUTPUTS = 2**22  # numbers from a chunk on a CPU
_FIRST_BUDGET = 2**14  # steps
_SLOW, _HOPELESS = 8, 1000  # times the usual number of steps


class Stream:
    """The members' results, filled in as they come."""

    def __init__(self, common: Common, own: Inputs, progress: Progress) -> None:
        self.own, self.progress = jax.tree.map(np.asarray, own), progress
        self.count, platform = len(own.max_steps), jax.default_backend()
        self.size = _chunk_size(common, own) if platform == "cpu" else min(self.count, _WIDEST)
        self.threads = cores() if platform == "cpu" else 1
        arrays, rest = eqx.partition(common, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        program = _program(structure, *_hashable(rest), chosen_backend())
        self._solve = functools.partial(program, jax.device_put(leaves))
        self._finished = np.zeros(self.count, bool)
        self._paths: Any = None

    def run(self, limit: int, uneven: bool, give_up: bool) -> Path:
        """If the members' steps can be `uneven`, slow ones are held back and then run together.

        Each would otherwise keep a whole chunk waiting. With `give_up`, the slowest are stopped.
        """
        budgets, sample = [limit], np.unique(np.linspace(0, self.count - 1, self.size).astype(int))
        if uneven:
            budget, waiting = _FIRST_BUDGET, sample
            while 2 * len(waiting) > len(sample):
                waiting, budget = self._round(waiting, budget, limit), 16 * budget
            usual = int(np.median(self._paths.steps[sample])) + 100
            limit = min(limit, _HOPELESS * usual) if give_up else limit
            budgets = [_SLOW * usual, limit]
        for budget in budgets:
            self._round(np.flatnonzero(~self._finished), budget, limit)
        return jax.device_put(self._paths)

    def _round(self, members: NDArray, budget: int, limit: int) -> NDArray:
        """Returns those that need a larger budget of steps."""
        chunks = [members[i : i + self.size] for i in range(0, len(members), self.size)]
        solve = functools.partial(self._chunk, min(budget, limit), budget >= limit)
        done = int(self._finished.sum())
        if self._paths is None:  # alone, so that it is compiled once
            self.progress(done := solve(chunks.pop(0)), self.count)
        pool = ThreadPoolExecutor(self.threads)
        try:
            for count in (pool.map if self.threads > 1 else map)(solve, chunks):
                self.progress(done := done + count, self.count)
        finally:
            pool.shutdown(cancel_futures=True)
        return members[~self._finished[members]]

    def _chunk(self, budget: int, last: bool, members: NDArray) -> int:
        count, places = len(members), np.arange(self.size)
        rows = members[np.minimum(places, count - 1)]
        own = jax.tree.map(lambda x: x[rows], self.own)
        found = self._solve(own._replace(max_steps=np.int32(budget) * (places < count)))
        if self._paths is None:
            self._paths = jax.tree.map(
                lambda x: aligned_zeros((self.count, *x.shape[1:]), x.dtype), found
            )
        for table, part in zip(*map(jax.tree.leaves, (self._paths, found)), strict=True):
            table[members] = np.asarray(part)[:count]
        (results,), (spent,) = map(jax.tree.leaves, (self._paths.result, RESULTS.max_steps_reached))
        self._finished[members] = finished = last | (results[members] != spent)
        return int(finished.sum())


def _chunk_size(common: Common, own: Inputs) -> int:
    count, ts = len(own.max_steps), common.inputs.ts if own.ts is None else own.ts
    outputs = 2 * ts.shape[-1] * sum(x.size for x in jax.tree.leaves(own.q0)) // count
    size = next((x for x in _SIZES if x >= min(count, 2) and 2 * x >= count), _SIZES[-1])
    return max(x for x in _SIZES if x <= size and (x <= 8 or x * outputs <= _MOST_OUTPUTS))


def _hashable(tree: Any) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(leaves)


@functools.lru_cache(maxsize=32)
def _program(arrays: Any, rest: Any, statics: tuple, backend: str) -> Callable[..., Path]:
    @jax.jit
    def solve(leaves: list, own: Inputs) -> Path:
        return eqx.combine(arrays.unflatten(leaves), rest.unflatten(statics)).batch(own)

    def in_any_thread(leaves: list, own: Inputs) -> Path:
        with choose_backend(backend):
            return solve(leaves, own)

    return in_any_thread
