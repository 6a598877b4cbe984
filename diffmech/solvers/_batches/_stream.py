"""Any number of members, a chunk at a time on every core, from one compiled program."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from diffrax import RESULTS
from numpy.typing import NDArray

from ..._arrays import aligned_zeros
from ..._compiler import Packing, choose_backend, chosen_backend, reporting
from ..._cores import cores
from ..._progress import Progress
from .._path import Path
from ._members import Common, Inputs

# Members in a chunk. Each size is compiled for, and the last chunk is padded, so there are a few.
_SIZES = (1, 8, 64, 512, 2048)
_WIDEST = 2**16  # on an accelerator
_MOST_OUTPUTS = 2**22  # numbers from a chunk on a CPU
_SAMPLE = 64  # members, which show the usual number of steps
_SHARES = 32  # of the members, where one chunk would show no progress or leave cores idle
_FIRST_BUDGET = 2**14  # steps
_SLOW, _HOPELESS = 8, 1000  # times the usual number of steps


class Stream:
    """The members' results, filled in as they come."""

    def __init__(self, common: Common, own: Inputs, progress: Progress | None) -> None:
        self._own, self._structure = jax.tree.flatten(own._replace(max_steps=None))
        self._own, self._progress = list(map(np.asarray, self._own)), progress
        self.count, self._on_cpu = len(own.max_steps), jax.default_backend() == "cpu"
        self.size = _chunk_size(common, own) if self._on_cpu else min(self.count, _WIDEST)
        self._shared = (packing := Packing()).pack(common)
        self._program = _program(
            packing.structure, packing.others, self._structure, chosen_backend()
        )
        self._finished, self._steps = np.zeros(self.count, bool), np.zeros(self.count, np.int32)
        self._tables: list[NDArray] = []
        self._path_structure: Any = None

    def run(self, limit: int, uneven: bool, give_up: bool) -> Path:
        """If the members' steps can be `uneven`, slow ones are held back and then run together.

        Each would otherwise keep a whole chunk waiting. With `give_up`, the slowest are stopped.
        """
        budgets = [limit]
        if uneven:
            usual = self._usual_steps(limit)
            limit = min(limit, _HOPELESS * usual) if give_up else limit
            budgets = [_SLOW * usual, limit]
        for budget in budgets:
            self._round(np.flatnonzero(~self._finished), budget, limit)
        return self._path_structure.unflatten(jax.device_put(self._tables))

    def _usual_steps(self, limit: int) -> int:
        """A sample goes first, lest the first budget be spent in vain on every member."""
        size = min(self.count, _SAMPLE if self._on_cpu else self.size)
        sample, budget = np.arange(size) * self.count // size, _FIRST_BUDGET
        if self._program.was_brief and self.count <= self.size:
            self._round(np.arange(self.count), budget, limit)
        while 2 * len(waiting := sample[~self._finished[sample]]) > size:
            self._round(waiting, budget, limit)
            budget *= 16
        usual = int(np.sort(self._steps[sample])[size // 2]) + 100
        self._program.was_brief = _SLOW * usual < _FIRST_BUDGET
        return usual

    def _round(self, members: NDArray, budget: int, limit: int) -> None:
        if not len(members):
            return
        size = self.size
        if self._on_cpu and (self._progress is not None or not self._program.is_native):
            size = min(size, max(_SAMPLE, self.count // _SHARES))
        chunks = [members[i : i + size] for i in range(0, len(members), size)]
        solve = functools.partial(self._chunk, min(budget, limit), budget >= limit)
        done, tell = int(self._finished.sum()), self._progress or (lambda done, total: None)
        if not self._tables or len(chunks) == 1:  # alone, so that it is compiled once
            tell(done := done + solve(chunks.pop(0)), self.count)
        if chunks:
            pool = ThreadPoolExecutor(threads := cores() if self._on_cpu else 1)
            try:
                for count in (pool.map if threads > 1 else map)(solve, chunks):
                    tell(done := done + count, self.count)
            finally:
                pool.shutdown(cancel_futures=True)

    def _chunk(self, budget: int, last: bool, members: NDArray) -> int:
        """Returns how many have finished."""
        count, places = len(members), np.arange(self.size)
        rows = members.take(places, mode="clip")
        # Rows in one run are copied as a block, which is many times quicker.
        run = slice(members[0], members[-1] + 1)
        place = run if run.stop - run.start == count else members
        own = [x[place if count == self.size else rows] for x in self._own]
        found = self._program(self._shared, own, np.int32(budget) * (places < count))
        parts, self._path_structure = jax.tree.flatten(found)
        if not self._tables:
            self._tables = [aligned_zeros((self.count, *x.shape[1:]), x.dtype) for x in parts]
        for table, part in zip(self._tables, parts, strict=True):
            table[place] = np.asarray(part)[:count]
        (results,), (spent,) = map(jax.tree.leaves, (found.result, RESULTS.max_steps_reached))
        self._steps[place] = np.asarray(found.steps)[:count]
        self._finished[place] = finished = last | (np.asarray(results)[:count] != spent)
        return int(finished.sum())


def _chunk_size(common: Common, own: Inputs) -> int:
    count, ts = len(own.max_steps), common.inputs.ts if own.ts is None else own.ts
    outputs = 2 * ts.shape[-1] * sum(x.size for x in jax.tree.leaves(own.q0)) // count
    size = next((x for x in _SIZES if x >= min(count, 2) and 2 * x >= count), _SIZES[-1])
    return max(x for x in _SIZES if x <= size and (x <= 8 or x * outputs <= _MOST_OUTPUTS))


class _Program:
    """The compiled batch, and what its last use showed. That changes no result."""

    def __init__(self, common: Any, statics: tuple, own: Any, backend: str) -> None:
        def solve(shared: list, leaves: list, max_steps: NDArray) -> Path:
            members = own.unflatten(leaves)._replace(max_steps=max_steps)
            return Packing(common, statics).unpack(shared).batch(members)

        self._solve, self._backend = jax.jit(solve), backend
        self.is_native = self.was_brief = False

    def __call__(self, *arguments: Any) -> Path:
        with choose_backend(self._backend), reporting() as lines:  # in any thread
            path: Path = self._solve(*arguments)
        if lines:
            self.is_native = all(line.startswith("native") for line in lines)
        return path


_program = functools.lru_cache(maxsize=32)(_Program)
