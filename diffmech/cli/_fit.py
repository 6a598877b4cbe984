"""`diffmech fit`."""

import contextlib
import functools
import itertools
import sys
from json import loads
from pathlib import Path

import typer

from .._cores import cores
from .._errors import InputError
from ..determination import OrbitFit
from ..determination._catalogue import link, shortage
from ..determination._determine import nongrav_names
from ..determination._workers import Workers, cluster, in_order, processes
from ..io import read_bias_table, read_observations
from ..io._journal import Journal
from ..io._output import prepare_outputs
from ..io._residuals import RESIDUALS_HEADER
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ._arguments import blaming
from ._cache import use_compilation_cache
from ._display import check_figure, save_figure, spinner
from ._fit_task import FitTask
from ._report import report

_MOST_PLOTTED = 12
_WORTH_A_PROCESS = 6  # objects, to repay the seconds that one takes to start


def fit(
    files: list[Path],
    epoch: float | None,
    optimizer: str,
    nongrav: list[str] | None,
    law: str | None,
    debias: Path | None,
    json: bool,
    output: Path | None,
    mpc: Path | None,
    residuals: Path | None,
    plot: Path | None,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    with blaming("--epoch"):
        require_covered(0.0 if epoch is None else epoch - J2000)
    with blaming("--nongrav"):
        names = nongrav_names(nongrav or ())
    prepare_outputs([output, mpc, residuals, plot], [*files, *filter(None, [debias])])
    objects = read_observations(*files)
    if plot is not None:
        _check_plot(plot, len(objects))
    if all(map(shortage, objects)):
        raise InputError(shortage(max(objects, key=len)))
    if debias is not None:
        objects = list(map(read_bias_table(debias).correct, objects))

    wanted = mpc is not None, residuals is not None, plot is not None
    task = FitTask(epoch, optimizer, tuple(names), law, *wanted)
    resumable = len(objects) > 1 and output is not None and plot is None
    journal = Journal([output, mpc, residuals], task.fingerprint(objects) if resumable else None)
    failed, fits = _repeat(journal, json), list[OrbitFit]()
    with spinner(lambda: f"{journal.count} of {len(objects)} " * (len(objects) > 1)) as show:
        items = itertools.islice(link(objects, show), journal.count, None)
        workers = _workers(task, scheduler, jobs, len(objects) - journal.count)
        done = (
            (task(x, show) for x in items)
            if workers is None
            else in_order(task, items, workers, task.lost)
        )
        show("fitting")
        with contextlib.closing(done):
            for found in done:
                header = RESIDUALS_HEADER * (journal.count == 0)
                journal.add([found.record, found.mpc, header + found.residuals])
                failed |= found.failed
                fits.extend(filter(None, [found.fit]))
                show("")
                print(found.record if json else found.report, end="", flush=True)
                show("fitting")
    journal.finish()
    if plot is not None:
        from ..plot import orbit_fits  # matplotlib is slow to import

        save_figure(plot, orbit_fits(*fits))
    raise typer.Exit(int(failed))


def _workers(
    task: FitTask, scheduler: str | None, jobs: int | None, objects: int
) -> Workers | None:
    if scheduler is not None:
        return functools.partial(cluster, scheduler, use_compilation_cache)
    jobs = min(cores(), objects // _WORTH_A_PROCESS) if jobs is None else min(jobs, objects)
    if jobs < 2:
        return None
    return functools.partial(processes, jobs, use_compilation_cache, task.fill_cache)


def _repeat(journal: Journal, json: bool) -> bool:
    """Prints what a run that was cut short had found, and tells whether any of it failed."""
    records = [loads(line) for line in journal.kept.splitlines()]
    if records:
        print(
            f"diffmech: going on after the {len(records)} objects already fitted", file=sys.stderr
        )
        print(journal.kept.decode() if json else "".join(map(report, records)), end="", flush=True)
    return any(record["status"] == "failed" for record in records)


def _check_plot(plot: Path, objects: int) -> None:
    check_figure("--plot", plot)
    if objects > _MOST_PLOTTED:
        raise InputError(
            f"--plot draws at most {_MOST_PLOTTED} objects, and there are {objects}: "
            "leave it out, or fit fewer at a time"
        )
