"""`diffmech fit`."""

import contextlib
import enum
import io
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import optax
import typer
from rich.console import Console
from rich.text import Text

from .._errors import InputError
from ..determination import OrbitFit, fit_orbits
from ..determination._catalogue import shortage
from ..determination._determine import nongrav_names
from ..determination._search import Progress
from ..io import orbit_record, read_bias_table, read_observations, write_orbits, write_residuals
from ..io._orbits._records import json_lines
from ..io._output import check_writable, is_stream, write_whole
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ._arguments import Json, MpcOutput, Output, blaming
from ._report import report

_FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_MOST_PLOTTED = 12
_SAVE_EVERY = 5.0  # seconds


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

    search = {"lbfgs": optax.lbfgs(), "adam": optax.adam(0.1)}.get(optimizer)
    options = {"epoch_jd_tdb": epoch, "optimizer": search, "nongrav": names, "law": law}
    fits: list[OrbitFit] = []
    with _spinner() as show, _saving(output) as save:
        for found in fit_orbits(objects, progress=show, **options):
            fits.append(found)
            record = orbit_record(found)
            save(line := json_lines([record]))
            show("")
            sys.stdout.write(line if json else report(record, found))
            sys.stdout.flush()
    if mpc is not None:
        write_orbits(mpc, fits, format="mpc")
    if residuals is not None:
        write_residuals(residuals, fits)
    if plot is not None:
        _save_plot(plot, fits)
    raise typer.Exit(int(any(found.status == "failed" for found in fits)))


@contextlib.contextmanager
def _spinner() -> Iterator[Progress]:
    """Shows each stage on standard error, if that is a terminal. An empty stage hides it."""
    status = Console(stderr=True).status("")

    def show(stage: str) -> None:
        status.update(Text(stage))
        (status.start if stage else status.stop)()

    try:
        yield show
    finally:
        status.stop()


@contextlib.contextmanager
def _saving(path: Path | None) -> Iterator[Progress]:
    """Keeps the lines so far in a whole file, also if the run is interrupted."""
    lines: list[str] = []
    saved = time.monotonic()

    def add(line: str) -> None:
        nonlocal saved
        lines.append(line)
        if path is not None and time.monotonic() - saved > _SAVE_EVERY and not is_stream(path):
            write_whole(path, "".join(lines).encode())
            saved = time.monotonic()

    try:
        yield add
    finally:
        if path is not None and lines:
            write_whole(path, "".join(lines).encode())


def _check_plot(plot: Path, objects: int) -> None:
    if plot.suffix[1:].lower() not in _FIGURE_FORMATS:
        raise InputError(f"--plot {plot}: end the name with .{', .'.join(_FIGURE_FORMATS)}")
    if objects > _MOST_PLOTTED:
        raise InputError(
            f"--plot draws at most {_MOST_PLOTTED} objects, and there are {objects}: "
            "leave it out, or fit fewer at a time"
        )


def _save_plot(path: Path, fits: Sequence[OrbitFit]) -> None:
    from ..plot import plot_fits  # matplotlib is slow to import

    image = io.BytesIO()
    plot_fits(*fits).savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_whole(path, image.getvalue())
