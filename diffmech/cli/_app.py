"""The commands, and what every one of them does about bad input."""

import gc
import importlib.metadata
import sys
from typing import Annotated

import typer

from .._errors import InputError
from ._cache import use_compilation_cache
from ._fit import fit

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(fit)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"diffmech {importlib.metadata.version('diffmech')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Orbits from observations, by differentiable analytical mechanics."""
    use_compilation_cache()


def main() -> None:
    """Run the command line. Bad input ends it with one message and exit status 2."""
    gc.freeze()  # tracing makes many objects, and each collection would scan all of JAX
    gc.set_threshold(100_000)
    try:
        app(prog_name="diffmech")
    except InputError as error:
        print(f"diffmech: error: {error}", file=sys.stderr)
        sys.exit(2)
