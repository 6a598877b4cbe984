"""Celestial mechanics as pure JAX: unit-free, in radians, differentiable to any order."""

from diffmech.orbits._cometary import Cometary
from diffmech.orbits._delaunay import Delaunay
from diffmech.orbits._elements import AbstractElements
from diffmech.orbits._equinoctial import Equinoctial
from diffmech.orbits._keplerian import Keplerian
from diffmech.orbits._propagate import propagate

__all__ = ["AbstractElements", "Cometary", "Delaunay", "Equinoctial", "Keplerian", "propagate"]
