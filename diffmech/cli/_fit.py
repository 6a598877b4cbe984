"""`diffmech fit`."""

import contextlib
import enum
import functools
import itertools
import sys
from json import loads
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from ..determination import OrbitFit
from ..determination._catalogue import link, shortage
from ..determination._determine import nongrav_names
from ..determination._workers import Workers, cluster, in_order, processes
from ..io import read_bias_table, read_observations
from ..io._journal import Journal
from ..io._output import check_writable
from ..io._residuals import RESIDUALS_HEADER
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ..solvers._stream import cores
from ._arguments import Json, MpcOutput, Output, blaming
from ._cache import use_compilation_cache
from ._display import check_figure, save_figure, spinner
from ._fit_task import FitTask
from ._report import report

_MOST_PLOTTED = 12
_WORTH_A_PROCESS = 6  # objects, to repay the seconds that one takes to start


class Optimizer(enum.StrEnum):
    LM = "lm"
    LBFGS = "lbfgs"
    ADAM = "adam"


class LawName(enum.StrEnum):
    ASTEROID = "asteroid"
    COMET = "comet"


def fit(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Observations: ADES, 80 columns, or JPL's radar."),
    ],
    epoch: Annotated[
        float | None,
        typer.Option(metavar="JD_TDB", help="The orbit's epoch.", show_default="mid-arc"),
    ] = None,
    optimizer: Annotated[
        Optimizer, typer.Option(help="Levenberg-Marquardt, or optax's L-BFGS or Adam.")
    ] = Optimizer.LM,
    nongrav: Annotated[
        list[str] | None,
        typer.Option(metavar="A1,A2,A3", help="Non-gravitational terms to fit, such as A2."),
    ] = None,
    law: Annotated[
        LawName | None,
        typer.Option(help="Their law: 1/r², or water ice's.", show_default="by the object's name"),
    ] = None,
    debias: Annotated[
        Path | None, typer.Option(metavar="FILE", help="JPL's table of star catalogues' biases.")
    ] = None,
    json: Json = False,
    output: Output = None,
    mpc: MpcOutput = None,
    residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save every record's fate as CSV.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the orbit and the residuals.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Processes to share the objects.", show_default="every core"
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster to share them instead.")
    ] = None,
) -> None:
    """Fit an orbit to each object's observations, with no starting guess."""
    with blaming("--epoch"):
        require_covered(0.0 if epoch is None else epoch - J2000)
    with blaming("--nongrav"):
        names = nongrav_names(nongrav or ())
    check_writable([output, mpc, residuals, plot], [*files, *filter(None, [debias])])
    objects = read_observations(*files)
    if plot is not None:
        _check_plot(plot, len(objects))
    if all(map(shortage, objects)):
        raise InputError(shortage(max(objects, key=len)))
    if debias is not None:
        objects = list(map(read_bias_table(debias).correct, objects))

    wanted = mpc is not None, residuals is not None, plot is not None
    task = FitTask(epoch, optimizer.value, tuple(names), law and law.value, *wanted)
    resumable = len(objects) > 1 and output is not None and plot is None
    journal = Journal([output, mpc, residuals], task.fingerprint(objects) if resumable else None)
    failed, fits = _repeat(journal, json), list[OrbitFit]()
    with spinner(lambda: f"{journal.count} of {len(objects)} " * (len(objects) > 1)) as show:
        items = itertools.islice(link(objects, show), journal.count, None)
        workers = _workers(scheduler, jobs, len(objects) - journal.count)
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
        from ..plot import plot_fits  # matplotlib is slow to import

        save_figure(plot, plot_fits(*fits))
    raise typer.Exit(int(failed))


def _workers(scheduler: str | None, jobs: int | None, objects: int) -> Workers | None:
    if scheduler is not None:
        return functools.partial(cluster, scheduler, use_compilation_cache)
    jobs = min(cores(), objects // _WORTH_A_PROCESS) if jobs is None else min(jobs, objects)
    return functools.partial(processes, jobs, use_compilation_cache) if jobs > 1 else None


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
