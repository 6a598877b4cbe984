"""The options that commands share, and the start of a command's work."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, words: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=words, **more)


def argument(metavar: str, words: str) -> Any:
    return typer.Argument(metavar=metavar, help=words)


Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines.")]
Output = Annotated[Path | None, option("FILE", "Save the JSON.", "--output", "-o")]
MpcOutput = Annotated[Path | None, option("FILE", "Save the orbits in the MPC's one-line format.")]
Plot = Annotated[Path | None, option("FILE", "Draw the fit and its residuals.")]
OrbitFile = Annotated[
    Path, argument("ORBIT", "Orbit records or elements, or a file of the MPC, JPL or NEOCC.")
]
Objects = Annotated[
    list[str] | None, option("NAME...", "Only these, of a file of several orbits.", "--object")
]

Samples = Annotated[int, option("N", "Draw from the posterior, and take the sigmas from it.")]
Corner = Annotated[Path | None, option("FILE", "Draw the posterior.")]


def run(module: str, command: str, arguments: dict[str, Any]) -> None:
    from .._process import prepared

    plain = {key: x.value if isinstance(x, enum.Enum) else x for key, x in arguments.items()}
    # A fit loads JAX later, and only in the processes that need it.
    work = prepared(module, with_jax=command != "fit")
    getattr(work, command)(**plain)
