"""Elements in a JSON object, at its top or nested under a key such as `elements`."""

from collections.abc import Iterator
from typing import Any

from ...._errors import InputError
from ....determination import Failure
from .._stated import Stated
from ._keys import count_elements, name_keys, read_keys
from ._plain import row_orbit
from ._row import BETWEEN_ALIASES, Row

_NESTS = {"elements", "orbit", "orbital_elements", "orbital_data", "keplerian", "cometary"}
_NESTS |= {"osculating_elements", "physical", "object", "meta", "metadata"}
_OF_A_RECORD = ("format_version", "nongrav", "terms", "cloud", "arc_jd_tdb", "n_oppositions")
_FEWEST_ELEMENTS = 2  # from which it is plain that elements are meant


def has_elements(value: dict[str, Any]) -> bool:
    """And no `state`, which would be read instead."""
    if value.get("state") is not None:
        return False
    return count_elements(tuple(key for key, _ in _flattened(value))) >= _FEWEST_ELEMENTS


def row_of(value: dict[str, Any]) -> Row:
    keys, cells = zip(*_flattened(value), strict=True)
    return Row(read_keys(keys), cells)


def name_row(value: dict[str, Any]) -> Row:
    """With its names alone, which are quick to find and can be read whatever else is wrong."""
    nests = [value, *(x for key, x in value.items() if type(x) is dict and key.lower() in _NESTS)]
    named = {key: x[key] for x in nests for key in name_keys(tuple(x)) if type(x[key]) is not dict}
    return row_of(named) if named else Row(read_keys(()), ())


def object_orbit(row: Row, value: dict[str, Any], line: int) -> Stated | Failure:
    """`value` is the object itself, for the keys that it shares with an orbit record."""
    found = row_orbit(row, line)
    if isinstance(found, Failure):
        return found
    details = {key: value[key] for key in _OF_A_RECORD if key in value}
    if any(key == "covariance" and text for key, text in _flattened(value)):
        if "format_version" not in value:
            raise InputError(
                "beside elements, it is ambiguous what the covariance is of: give it with the "
                "state, or leave it out"
            )
        details |= {key: value.get(key) for key in ("covariance", "fitted")}
    return found._replace(details={**found.details, **details})


def _flattened(value: dict[str, Any], depth: int = 2) -> Iterator[tuple[str, str]]:
    for key, x in value.items():
        if isinstance(x, str):
            yield key, x
        elif isinstance(x, list):
            yield key, BETWEEN_ALIASES.join(map(str, x))
        elif not isinstance(x, dict):
            yield key, "" if x is None else str(x)
        elif "value" in x:  # a quantity with its unit
            unit = x.get("unit") or x.get("units")
            yield f"{key} ({unit})" if unit else key, str(x["value"])
        elif depth and key.lower() in _NESTS:
            yield from _flattened(x, depth - 1)
        else:
            yield key, " ".join(map(str, x.values()))
