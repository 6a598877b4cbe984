"""What the benchmarks share."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Run = Callable[[], Any]
QUICK = "--quick" in sys.argv  # only enough to show that a benchmark runs
GIVEN = [x for x in sys.argv[1:] if x not in ("--json", "--quick")]

_CACHE = tempfile.TemporaryDirectory()  # an empty one, so that a first call has its compiling in it
os.environ["XDG_CACHE_HOME"] = _CACHE.name


def one_core() -> None:
    """As the peers have. Call it before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def seconds(run: Run) -> float:
    start = time.perf_counter()
    np.asarray(run())
    return time.perf_counter() - start


def best_times(runs: Sequence[Run], rounds: int = 7) -> np.ndarray:
    """Taking turns, so that a slow spell of the machine falls on all alike."""
    return np.min([[seconds(run) for run in runs] for _ in range(rounds)], axis=0)


def at_equal_error(
    ours: Run, ladder: Sequence[Run], error: Callable[[Any], float], rounds: int = 7
) -> dict[str, float]:
    """Our time, and the peer's at our error, from a line through its log times and log errors."""
    target, *errors = (error(np.asarray(run())) for run in (ours, *ladder))
    own, *times = best_times([ours, *ladder], rounds)
    line = np.polyfit(np.log(errors), np.log(times), 1)
    return {"ours": own, "theirs": np.exp(np.polyval(line, np.log(target))), "error": target}


def tell(work: str, **figures: Any) -> None:
    """Times are in seconds and memory in MB. With `--json` it is a line for `run_all.py`."""
    if "--json" in sys.argv:
        print(json.dumps({"work": work, **figures}), flush=True)
        return
    if "theirs" in figures:
        figures["ratio"] = figures["ours"] / figures["theirs"]
    words = (f"{k} {x}" if isinstance(x, str) else f"{k} {x:.3g}" for k, x in figures.items())
    print(f"{work}: {', '.join(words)}", flush=True)
