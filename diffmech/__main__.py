"""`python -m diffmech`."""

from .cli._app import run

run()
