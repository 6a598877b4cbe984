"""The arguments of `diffmech propagate`."""

from typing import Annotated

from ._shared import Json, MpcOutput, OrbitFile, Output, option, run


def propagate(
    orbits: OrbitFile,
    to: Annotated[list[float], option("JD_TDB...", "Julian dates in TDB.")],
    json: Json = False,
    output: Output = None,
    mpc: MpcOutput = None,
) -> None:
    """Carry orbits to other times, with their uncertainties, close approaches and impacts."""
    run("_propagate", "propagate", locals())
