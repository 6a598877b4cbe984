"""Observations from files. Every format becomes the same records, which are gathered by object."""

from ._gather import read_observations

__all__ = ["read_observations"]
