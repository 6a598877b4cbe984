"""Where `diffmech fit` does its fits: here, in other processes, or on a cluster."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from pathlib import Path

from .._cores import cores
from ..determination._catalogues._workers import Workers, cluster, processes, share_the_gpu
from ._cache import has_compilation_cache, use_compilation_cache
from ._process import prepared

_WORTH_A_PROCESS = 6  # objects, to repay the seconds that one takes to start
_LARGE = 2_000_000  # bytes, which seldom hold fewer objects than that


def prepare_to_fit(nongrav: bool) -> None:
    """Take up the cache, and leave in it what the other processes will need."""
    prepared("_fit_task")  # only now, so that this module is quick to import
    if has_compilation_cache():
        from ..determination._fitting._ahead import compile_ahead
        from ..sky._model import Model
        from ..sky._terms import NonGravitational

        wait(compile_ahead(Model(NonGravitational() if nongrav else None)))


class FitWorkers(contextlib.ExitStack):
    """Owns any processes that are begun before the objects are counted."""

    def __init__(
        self, prepare: Callable[[], None], scheduler: str | None, jobs: int | None
    ) -> None:
        super().__init__()
        share_the_gpu()  # this process may use it too, before or beside its workers
        self._prepare, self._scheduler, self._jobs = prepare, scheduler, jobs
        self._begun: Executor | None = None

    def begin_for(self, files: Sequence[Path]) -> None:
        """For a large input, two processes start and compile while this one imports and reads."""
        size = sum(map(os.path.getsize, filter(os.path.isfile, files)))
        count = self._jobs or cores()
        if self._scheduler is None and count > 1 and size > _LARGE:
            self._begun = self.enter_context(self._processes(count))
            for _ in range(2):
                self._begun.submit(int)

    def chosen_for(self, objects: int) -> Workers | None:
        """`None` if they are best fitted in this process."""
        if self._scheduler is not None:
            return functools.partial(cluster, self._scheduler, use_compilation_cache)
        worth = objects if self._begun else objects // _WORTH_A_PROCESS
        count = min(self._jobs or min(cores(), worth), objects)
        if count > 1:
            return functools.partial(self._processes, count)
        self.close()
        return None

    def _processes(self, count: int) -> contextlib.AbstractContextManager[Executor]:
        begun, self._begun = self._begun, None
        return contextlib.nullcontext(begun) if begun else processes(count, self._prepare)
