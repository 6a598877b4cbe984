"""`diffmech rv` and `diffmech visual`."""

import enum
import json as json_module
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError
from ..io import read_measurements
from ..io._output import check_writable, write_whole
from ..orbits import NBody
from ..stars import Measurements, PostNewtonian, fit_system
from ._arguments import Json
from ._display import check_figure, save_figure, spinner
from ._system_report import system_report


class Motion(enum.StrEnum):
    KEPLER = "kepler"
    N_BODY = "n-body"
    POST_NEWTONIAN = "post-newtonian"


def _text(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=words)


Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Tables of one system.")]
Moves = Annotated[Motion, typer.Option(help="Ellipses, or an integration of the bodies.")]
Mass = Annotated[str | None, _text("SUNS[,SIGMA]", "The central mass.")]
Columns = Annotated[str | None, _text("NAME,...", "What each column is; - passes one over.")]
Origin = Annotated[str | None, _text("JD|mjd|year", "What the times are counted from.")]
Velocity = Annotated[str | None, _text("m/s|km/s", "For files that do not say.")]
Least = Annotated[float | None, _text("DAYS", "The shortest period to search.")]
Most = Annotated[float | None, _text("DAYS", "The longest.")]
Circular = Annotated[bool, typer.Option("--circular", help="Hold eccentricities at zero.")]
Trend = Annotated[bool, typer.Option("--trend", help="Fit a steady change of the star's velocity.")]
Loss = Annotated[str | None, _text("huber|student|cauchy", "Make light of outliers.")]
Samples = Annotated[int, _text("N", "Draw from the posterior, and take the sigmas from it.")]
Plot = Annotated[Path | None, _text("FILE", "Draw the measurements and the fit.")]
Corner = Annotated[Path | None, _text("FILE", "Draw the posterior.")]
Saved = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the JSON.")
]

_SAMPLES_FOR_A_CORNER = 4000


def rv(
    files: Files,
    planets: Annotated[int, _text("N", "How many to look for.")] = 1,
    motion: Moves = Motion.KEPLER,
    star_mass: Mass = None,
    trend: Trend = False,
    circular: Circular = False,
    min_period: Least = None,
    max_period: Most = None,
    loss: Loss = None,
    samples: Samples = 0,
    columns: Columns = None,
    time_origin: Origin = None,
    velocity_unit: Velocity = None,
    json: Json = False,
    output: Saved = None,
    plot: Plot = None,
    corner: Corner = None,
) -> None:
    """Find planets in a star's radial velocities, with no starting guess."""
    data = read_measurements(
        *files, columns=columns, time_origin=time_origin, velocity_unit=velocity_unit
    )
    if len(data.positions.t) or data.velocities.body.any():
        raise InputError("these are measurements of a companion, not the star: use diffmech visual")
    _run(
        data,
        planets,
        motion,
        (files, json, output, plot, corner),
        samples,
        star_mass=_numbers("--star-mass", star_mass),
        periods=(min_period, max_period),
        trend=trend,
        circular=circular,
        loss=loss,
    )


def visual(
    files: Files,
    star_mass: Mass = None,
    parallax: Annotated[str | None, _text("MAS[,SIGMA]", "The system's parallax.")] = None,
    motion: Moves = Motion.KEPLER,
    companions: Annotated[int | None, _text("N", "With any that only velocities show.")] = None,
    drift: Annotated[
        str | None, _text("free|MAS,MAS_YR,M_S", "Let the centre move, within these sigmas.")
    ] = None,
    trend: Trend = False,
    circular: Circular = False,
    min_period: Least = None,
    max_period: Most = None,
    loss: Loss = None,
    samples: Samples = 0,
    columns: Columns = None,
    time_origin: Origin = None,
    velocity_unit: Velocity = None,
    angle_unit: Annotated[str | None, _text("mas|arcsec", "For files that do not say.")] = None,
    json: Json = False,
    output: Saved = None,
    plot: Plot = None,
    corner: Corner = None,
) -> None:
    """Fit companions' orbits to their places on the sky, and to any radial velocities."""
    data = read_measurements(
        *files,
        columns=columns,
        time_origin=time_origin,
        velocity_unit=velocity_unit,
        angle_unit=angle_unit,
    )
    if not len(data.positions.t):
        raise InputError("there are no positions on the sky: add their file, or use diffmech rv")
    _run(
        data,
        companions,
        motion,
        (files, json, output, plot, corner),
        samples,
        star_mass=_numbers("--star-mass", star_mass),
        parallax=_numbers("--parallax", parallax),
        periods=(min_period, max_period),
        trend=trend,
        drift=drift == "free" or _numbers("--drift", drift) or False,
        circular=circular,
        loss=loss,
    )


def _run(
    data: Measurements,
    count: int | None,
    motion: Motion,
    places: tuple,
    samples: int,
    **settings: Any,
) -> None:
    files, json, output, plot, corner = places
    check_writable([output, plot, corner], files)
    check_figure("--plot", plot)
    check_figure("--corner", corner)
    mover = {Motion.N_BODY: NBody, Motion.POST_NEWTONIAN: PostNewtonian}.get(motion)
    samples = samples or _SAMPLES_FOR_A_CORNER * (corner is not None)
    with spinner(str) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains")  # the record says so
        found = fit_system(
            data, count, motion=mover, samples=samples, progress=progress, **settings
        )
    record = found.record() | {"motion": motion.value}
    line = json_module.dumps(record) + "\n"
    sys.stdout.write(line if json else system_report(record, assumed=not settings["star_mass"]))
    sys.stdout.flush()
    if output is not None:
        write_whole(output, line.encode())
    if found.status == "failed":
        raise typer.Exit(1)
    if plot or corner:
        from ..plot import plot_corner, plot_system  # matplotlib is slow to import

        if plot is not None:
            save_figure(plot, plot_system(found))
        if corner is not None and found.samples is not None:
            save_figure(corner, plot_corner(_for_corner(record, found.samples)))


def _for_corner(record: dict[str, Any], samples: dict[str, Any]) -> dict[str, Any]:
    """The main elements of up to four companions."""
    if "planets" in record:
        return {
            name: samples[name][:, :4] for name in ("period_days", "k_m_s", "e", "omega_star_deg")
        }
    names = ("period_years", "e", "inclination_deg", "node_deg", "omega_deg")
    whole = {name: samples[name] for name in ("star_mass_sun", "distance_pc") if name in record}
    return {name: samples[name][:, :2] for name in names} | whole


def _numbers(option: str, text: str | None) -> Any:
    try:
        return None if text is None else [float(x) for x in text.replace("+-", ",").split(",")]
    except ValueError:
        raise InputError(f"{option} {text}: give numbers joined by commas, as in 1.2,0.1") from None
