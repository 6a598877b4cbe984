"""The commands, and what every one of them does about bad input."""

import gc
import importlib.metadata
import sys
import warnings
from typing import Annotated

import typer

from .._errors import InputError, SolveError
from ._arguments import WithLists
from ._cache import use_compilation_cache
from ._fetch import fetch
from ._fit import fit
from ._predict import predict
from ._propagate import propagate
from ._stars import rv, visual

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(fit)
app.command(cls=WithLists)(propagate)
app.command(cls=WithLists)(predict)
app.command()(fetch)
app.command()(rv)
app.command()(visual)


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
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            app(prog_name="diffmech")
    except (InputError, SolveError) as error:
        _tell("error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _tell(kind: str, message: object) -> None:
    print(f"diffmech: {kind}: {message}", file=sys.stderr)
