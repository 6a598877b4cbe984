"""`diffmech fetch`."""

import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..io import fetch_observations
from ..io._fetch import MPC_URL
from ..io._output import check_writable, write_whole


class Format(enum.StrEnum):
    XML = "xml"
    OBS80 = "obs80"


def fetch(
    name: Annotated[
        list[str], typer.Argument(metavar="NAME", help="A number, a name or a designation.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save them.", show_default="print"),
    ] = None,
    format: Annotated[Format, typer.Option(help="ADES, or the MPC's 80 columns.")] = Format.XML,
    url: Annotated[str, typer.Option(envvar="DIFFMECH_MPC_URL", help="The service.")] = MPC_URL,
) -> None:
    """Get an object's observations from the Minor Planet Center."""
    check_writable([output], [])
    text = fetch_observations(" ".join(name), format=format.value, url=url)
    if output is None:
        sys.stdout.write(text)
    else:
        write_whole(output, text.encode())
