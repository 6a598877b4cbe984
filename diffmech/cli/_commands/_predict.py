"""The arguments of `diffmech predict`."""

from typing import Annotated

from ._shared import Json, OrbitFile, option, run


def predict(
    orbits: OrbitFile,
    site: Annotated[str, option("CODE", "An MPC code; 500 is the geocentre.")],
    at: Annotated[list[str], option("UTC...", "Such as 2029-04-13T21:00.")],
    json: Json = False,
) -> None:
    """Tell where objects are on an observer's sky, and how surely."""
    run("_predict", "predict", locals())
