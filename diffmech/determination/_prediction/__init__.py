"""Orbits carried to other times, and seen from the Earth."""
