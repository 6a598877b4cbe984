"""The arguments of `diffmech fit`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from ._shared import (
    Corner,
    Json,
    MpcOutput,
    Output,
    Plot,
    Samples,
    argument,
    option,
    run,
)


class Optimizer(enum.StrEnum):
    LM = "lm"
    LBFGS = "lbfgs"
    ADAM = "adam"


class LawName(enum.StrEnum):
    ASTEROID = "asteroid"
    COMET = "comet"


def fit(
    files: Annotated[
        list[Path], argument("FILE", "Observations: ADES, 80 columns, .rwo, or JPL's radar.")
    ],
    start: Annotated[Path | None, option("ORBIT", "A file of known orbits to begin from.")] = None,
    epoch: Annotated[
        str | None,
        option(
            "TIME", "The orbit's epoch: a Julian date in TDB, UTC, or now.", show_default="mid-arc"
        ),
    ] = None,
    optimizer: Annotated[
        Optimizer, typer.Option(help="Levenberg-Marquardt, or optax's L-BFGS or Adam.")
    ] = Optimizer.LM,
    nongrav: Annotated[
        list[str] | None, option("A1,A2,A3", "Non-gravitational terms to fit, such as A2.")
    ] = None,
    law: Annotated[
        LawName | None,
        typer.Option(help="Their law: 1/r², or water ice's.", show_default="by the object's name"),
    ] = None,
    debias: Annotated[
        Path | None,
        option("FILE", "Another table of star catalogues' biases.", show_default="JPL's of 2018"),
    ] = None,
    no_debias: Annotated[
        bool, typer.Option("--no-debias", help="Take the positions as they are written.")
    ] = False,
    json: Json = False,
    output: Output = None,
    mpc: MpcOutput = None,
    residuals: Annotated[Path | None, option("FILE", "Save every record's fate as CSV.")] = None,
    plot: Plot = None,
    samples: Samples = 0,
    corner: Corner = None,
    jobs: Annotated[
        int | None,
        option("N", "Processes to share the objects.", min=1, show_default="every core"),
    ] = None,
    scheduler: Annotated[
        str | None, option("ADDRESS", "A Dask cluster to share them instead.")
    ] = None,
) -> None:
    """Fit an orbit to each object's observations. No starting guess is needed."""
    run("_fit", "fit", locals())
