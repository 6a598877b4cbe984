"""`diffmech rv` and `diffmech visual`."""

import json as json_module
import sys
import warnings
from pathlib import Path
from typing import Any

import typer

from .._errors import InputError
from ..io import companion_record, read_measurements
from ..io._output import prepare_outputs, write_whole
from ..orbits import NBody
from ..sky._instants import utc_times
from ..sky._time_text import is_spelt_as_time
from ..stars import Measurements, PostNewtonian, fit_companions
from ._arguments import blaming
from ._companion_report import companion_report
from ._display import SAMPLES_FOR_A_CORNER, check_figure, save_figure, spinner

_MOVERS = {"kepler": None, "n-body": NBody, "post-newtonian": PostNewtonian}


def rv(
    files: list[Path],
    planets: int,
    columns: str | None,
    time_origin: str | None,
    velocity_unit: str | None,
    **options: Any,
) -> None:
    data = read_measurements(
        *files, columns=columns, time_origin=_origin(time_origin), velocity_unit=velocity_unit
    )
    if len(data.positions.t) or data.velocities.body.any():
        raise InputError("these are measurements of a companion, not the star: use diffmech visual")
    _run(files, data, planets, **options)


def visual(
    files: list[Path],
    companions: int | None,
    parallax: str | None,
    drift: str | None,
    **options: Any,
) -> None:
    layout = {name: options.pop(name) for name in ("columns", "velocity_unit", "angle_unit")}
    data = read_measurements(*files, time_origin=_origin(options.pop("time_origin")), **layout)
    if not len(data.positions.t):
        raise InputError("there are no positions on the sky: add their file, or use diffmech rv")
    moves = drift == "free" or _numbers("--drift", drift) or False
    _run(files, data, companions, parallax=_numbers("--parallax", parallax), drift=moves, **options)


def _run(
    files: list[Path],
    data: Measurements,
    count: int | None,
    *,
    motion: str,
    star_mass: str | None,
    min_period: float | None,
    max_period: float | None,
    samples: int,
    json: bool,
    output: Path | None,
    plot: Path | None,
    corner: Path | None,
    **settings: Any,
) -> None:
    prepare_outputs([output, plot, corner], files)
    check_figure("--plot", plot)
    check_figure("--corner", corner)
    settings["star_mass"] = _numbers("--star-mass", star_mass)
    settings["periods"] = min_period, max_period
    samples = samples or SAMPLES_FOR_A_CORNER * (corner is not None)
    with spinner(str) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains")  # the record says so
        found = fit_companions(
            data, count, motion=_MOVERS[motion], samples=samples, progress=progress, **settings
        )
    record = companion_record(found) | {"motion": motion}
    line = json_module.dumps(record) + "\n"
    sys.stdout.write(line if json else companion_report(record, assumed=not star_mass))
    sys.stdout.flush()
    if output is not None:
        write_whole(output, line.encode())
    if found.status == "failed":
        raise typer.Exit(1)
    if plot or corner:
        from .. import plot as draw  # matplotlib is slow to import

        if plot is not None:
            save_figure(plot, draw.companions(found))
        if corner is not None and found.samples is not None:
            save_figure(corner, draw.corner(_for_corner(record, found.samples)))


def _for_corner(record: dict[str, Any], samples: dict[str, Any]) -> dict[str, Any]:
    """The main elements of up to four companions."""
    if "planets" in record:
        return {
            name: samples[name][:, :4] for name in ("period_days", "k_m_s", "e", "omega_star_deg")
        }
    names = ("period_years", "e", "inclination_deg", "node_deg", "omega_deg")
    whole = {name: samples[name] for name in ("star_mass_sun", "distance_pc") if name in record}
    return {name: samples[name][:, :2] for name in names} | whole


def _origin(text: str | None) -> float | str | None:
    """A date as a Julian date in UTC, like the dates in the tables. The reader knows the rest."""
    if text is None or not is_spelt_as_time(text):
        return text
    with blaming("--time-origin"):
        return float(utc_times(text).jd_utc[0])


def _numbers(option: str, text: str | None) -> Any:
    try:
        return None if text is None else [float(x) for x in text.replace("+-", ",").split(",")]
    except ValueError:
        raise InputError(f"{option} {text}: give numbers joined by commas, as in 1.2,0.1") from None
