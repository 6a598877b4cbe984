"""Each command's arguments. Its work is imported only when it is run, so that help is quick."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer


class Optimizer(enum.StrEnum):
    LM = "lm"
    LBFGS = "lbfgs"
    ADAM = "adam"


class LawName(enum.StrEnum):
    ASTEROID = "asteroid"
    COMET = "comet"


class Format(enum.StrEnum):
    XML = "xml"
    OBS80 = "obs80"


class Motion(enum.StrEnum):
    KEPLER = "kepler"
    N_BODY = "n-body"
    POST_NEWTONIAN = "post-newtonian"


def _option(metavar: str, words: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=words, **more)


def _argument(metavar: str, words: str) -> Any:
    return typer.Argument(metavar=metavar, help=words)


Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines.")]
Output = Annotated[Path | None, _option("FILE", "Save the JSON.", "--output", "-o")]
MpcOutput = Annotated[Path | None, _option("FILE", "Save the orbits in the MPC's one-line format.")]
Plot = Annotated[Path | None, _option("FILE", "Draw the fit and its residuals.")]
OrbitFile = Annotated[
    Path, _argument("ORBIT", "Orbit records, the MPC's lines, or JPL's SBDB JSON.")
]

Tables = Annotated[list[Path], _argument("FILE", "Tables of one system.")]
Moves = Annotated[Motion, typer.Option(help="Ellipses, or an integration of the bodies.")]
Mass = Annotated[str | None, _option("SUNS[,SIGMA]", "The central mass.")]
Columns = Annotated[str | None, _option("NAME,...", "What each column is; - passes one over.")]
Origin = Annotated[str | None, _option("JD|mjd|year", "What the times are counted from.")]
Velocity = Annotated[str | None, _option("m/s|km/s", "For files that do not say.")]
Least = Annotated[float | None, _option("DAYS", "The shortest period to search.")]
Most = Annotated[float | None, _option("DAYS", "The longest.")]
Circular = Annotated[bool, typer.Option("--circular", help="Hold eccentricities at zero.")]
Trend = Annotated[bool, typer.Option("--trend", help="Fit a steady change of the star's velocity.")]
Loss = Annotated[str | None, _option("huber|student|cauchy", "Make light of outliers.")]
Samples = Annotated[int, _option("N", "Draw from the posterior, and take the sigmas from it.")]
Corner = Annotated[Path | None, _option("FILE", "Draw the posterior.")]


def fit(
    files: Annotated[
        list[Path], _argument("FILE", "Observations: ADES, 80 columns, .rwo, or JPL's radar.")
    ],
    epoch: Annotated[
        float | None, _option("JD_TDB", "The orbit's epoch.", show_default="mid-arc")
    ] = None,
    optimizer: Annotated[
        Optimizer, typer.Option(help="Levenberg-Marquardt, or optax's L-BFGS or Adam.")
    ] = Optimizer.LM,
    nongrav: Annotated[
        list[str] | None, _option("A1,A2,A3", "Non-gravitational terms to fit, such as A2.")
    ] = None,
    law: Annotated[
        LawName | None,
        typer.Option(help="Their law: 1/r², or water ice's.", show_default="by the object's name"),
    ] = None,
    debias: Annotated[
        Path | None,
        _option("FILE", "Another table of star catalogues' biases.", show_default="JPL's of 2018"),
    ] = None,
    no_debias: Annotated[
        bool, typer.Option("--no-debias", help="Take the positions as they are written.")
    ] = False,
    json: Json = False,
    output: Output = None,
    mpc: MpcOutput = None,
    residuals: Annotated[Path | None, _option("FILE", "Save every record's fate as CSV.")] = None,
    plot: Plot = None,
    samples: Samples = 0,
    corner: Corner = None,
    jobs: Annotated[
        int | None,
        _option("N", "Processes to share the objects.", min=1, show_default="every core"),
    ] = None,
    scheduler: Annotated[
        str | None, _option("ADDRESS", "A Dask cluster to share them instead.")
    ] = None,
) -> None:
    """Fit an orbit to each object's observations, with no starting guess."""
    _run("_fit", "fit", locals())


def propagate(
    orbits: OrbitFile,
    to: Annotated[list[float], _option("JD_TDB...", "Julian dates in TDB.")],
    json: Json = False,
    output: Output = None,
    mpc: MpcOutput = None,
) -> None:
    """Carry orbits to other times, with their uncertainties, close approaches and impacts."""
    _run("_propagate", "propagate", locals())


def predict(
    orbits: OrbitFile,
    site: Annotated[str, _option("CODE", "An MPC code; 500 is the geocentre.")],
    at: Annotated[list[str], _option("UTC...", "Such as 2029-04-13T21:00.")],
    json: Json = False,
) -> None:
    """Tell where objects are on an observer's sky, and how surely."""
    _run("_predict", "predict", locals())


def fetch(
    name: Annotated[list[str], _argument("NAME", "A number, a name or a designation.")],
    output: Annotated[
        Path | None, _option("FILE", "Save them.", "--output", "-o", show_default="print")
    ] = None,
    format: Annotated[Format, typer.Option(help="ADES, or the MPC's 80 columns.")] = Format.XML,
    url: Annotated[
        str | None,
        typer.Option(envvar="DIFFMECH_MPC_URL", help="The service.", show_default="the MPC's"),
    ] = None,
) -> None:
    """Get an object's observations from the Minor Planet Center."""
    _run("_fetch", "fetch", locals())


def rv(
    files: Tables,
    planets: Annotated[int, _option("N", "How many to look for.")] = 1,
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
    output: Output = None,
    plot: Plot = None,
    corner: Corner = None,
) -> None:
    """Find planets in a star's radial velocities, with no starting guess."""
    _run("_stars", "rv", locals())


def visual(
    files: Tables,
    star_mass: Mass = None,
    parallax: Annotated[str | None, _option("MAS[,SIGMA]", "The system's parallax.")] = None,
    motion: Moves = Motion.KEPLER,
    companions: Annotated[int | None, _option("N", "With any that only velocities show.")] = None,
    drift: Annotated[
        str | None, _option("free|MAS,MAS_YR,M_S", "Let the centre move, within these sigmas.")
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
    angle_unit: Annotated[str | None, _option("mas|arcsec", "For files that do not say.")] = None,
    json: Json = False,
    output: Output = None,
    plot: Plot = None,
    corner: Corner = None,
) -> None:
    """Fit companions' orbits to their places on the sky, and to any radial velocities."""
    _run("_stars", "visual", locals())


def _run(module: str, command: str, arguments: dict[str, Any]) -> None:
    from ._process import prepared

    plain = {key: x.value if isinstance(x, enum.Enum) else x for key, x in arguments.items()}
    # A fit loads JAX later, and only in the processes that need it.
    work = prepared(module, with_jax=command != "fit")
    getattr(work, command)(**plain)
