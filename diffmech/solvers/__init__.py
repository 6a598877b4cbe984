"""Time stepping. Every solver is a diffrax solver, and any diffrax solver is accepted."""

from ._events import Event
from ._integrate import integrate
from ._path import Path

__all__ = ["Event", "Path", "integrate"]
