"""The arguments of the commands that get and rewrite files."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from ._shared import (
    argument,
    option,
    run,
)


class Format(enum.StrEnum):
    XML = "xml"
    OBS80 = "obs80"


def fetch(
    name: Annotated[list[str], argument("NAME", "A number, a name or a designation.")],
    output: Annotated[
        Path | None, option("FILE", "Save them.", "--output", "-o", show_default="print")
    ] = None,
    format: Annotated[Format, typer.Option(help="ADES, or the MPC's 80 columns.")] = Format.XML,
    url: Annotated[
        str | None,
        typer.Option(envvar="DIFFMECH_MPC_URL", help="The service.", show_default="the MPC's"),
    ] = None,
) -> None:
    """Get an object's observations from the Minor Planet Center."""
    run("_fetch", "fetch", locals())
