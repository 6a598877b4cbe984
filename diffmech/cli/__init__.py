"""The `diffmech` command: arguments and printing, nothing else."""

from ._app import main

__all__ = ["main"]
