"""`diffmech fit`."""

import contextlib
import enum
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import optax
import typer
from rich.console import Console
from rich.text import Text

from .._errors import InputError
from ..determination import Observations, OrbitFit, fit_orbit
from ..determination._determine import Progress, require_enough
from ..io import orbit_record, read_observations
from ..io._output import check_writable, write_whole
from ..io._records import json_lines
from ..sky._constants import J2000
from ..sky._de440 import require_covered
from ._report import report

_FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_MOST_PLOTTED = 12


class Optimizer(enum.StrEnum):
    LM = "lm"
    LBFGS = "lbfgs"
    ADAM = "adam"


def fit(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Observations in the MPC's 80 columns.")
    ],
    epoch: Annotated[
        float | None,
        typer.Option(metavar="JD_TDB", help="The orbit's epoch.", show_default="mid-arc"),
    ] = None,
    optimizer: Annotated[
        Optimizer, typer.Option(help="Levenberg-Marquardt, or optax's L-BFGS or Adam.")
    ] = Optimizer.LM,
    json: Annotated[bool, typer.Option("--json", help="Print JSON Lines.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the orbits.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the orbit and the residuals.")
    ] = None,
) -> None:
    """Fit an orbit to each object's observations, with no starting guess."""
    if epoch is not None:
        try:
            require_covered(epoch - J2000)
        except InputError as error:
            raise InputError(f"--epoch: {error}") from None
    for path in filter(None, (output, plot)):
        check_writable(path, files)
    objects = read_observations(*files)
    if plot is not None:
        _check_plot(plot, output, len(objects))
    shortages = [_shortage(observations) for observations in objects]
    if all(shortages):
        raise InputError(shortages[0])

    search = {"lbfgs": optax.lbfgs(), "adam": optax.adam(0.1)}.get(optimizer)
    fits, records = [], []
    for number, (observations, shortage) in enumerate(zip(objects, shortages, strict=True), 1):
        name = observations.object + f" ({number} of {len(objects)})" * (len(objects) > 1)
        with _spinner(name) as show:
            found = (
                OrbitFit.failed(observations, shortage)
                if shortage
                else fit_orbit(observations, epoch_jd_tdb=epoch, optimizer=search, progress=show)
            )
            record = orbit_record(found)
        fits.append(found)
        records.append(record)
        sys.stdout.write(json_lines([record]) if json else report(record, observations))
        sys.stdout.flush()
        if output is not None:
            write_whole(output, json_lines(records).encode())
    if plot is not None:
        _save_plot(plot, fits)
    raise typer.Exit(int(any(found.status == "failed" for found in fits)))


@contextlib.contextmanager
def _spinner(name: str) -> Iterator[Progress]:
    """Shows each stage on standard error, if that is a terminal."""
    with Console(stderr=True).status(Text(name)) as status:
        yield lambda stage: status.update(Text(f"{name}: {stage}"))


def _shortage(observations: Observations) -> str:
    try:
        require_enough(observations)
    except InputError as error:
        return str(error)
    return ""


def _check_plot(plot: Path, output: Path | None, objects: int) -> None:
    if plot.suffix[1:].lower() not in _FIGURE_FORMATS:
        raise InputError(f"--plot {plot}: end the name with .{', .'.join(_FIGURE_FORMATS)}")
    if output is not None and plot.resolve() == output.resolve():
        raise InputError(f"--plot and -o both name {plot}: give each a file of its own")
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
