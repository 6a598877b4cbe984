"""Observations from files. Every format becomes the same `Records`, which are gathered by object.

A format with named values hands its rows to a `CellsBuilder`, and `ades_records` does the rest.
A rule takes whole columns, or goes through `Column.map` or `each` to meet each value once, and it
refuses a row by raising `InputError`: `read_or_locate` then finds the line.
"""

from ._gather import read_observations

__all__ = ["read_observations"]
