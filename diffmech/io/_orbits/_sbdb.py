"""Orbits as JPL's Small-Body Database sends them."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ..._errors import InputError
from ...determination import Orbit
from ...determination._orbit import Quality
from ...determination._prediction._propagation import Propagation, without_failures
from ...determination._published import states_from_elements
from ...sky._constants import J2000, NONGRAV_NAMES
from ...sky._terms import LAWS, DistanceLaw, NonGravitational
from .._designations import read_designation

_ELEMENTS = ("q", "e", "i", "node", "peri", "tp")
_LAW = ("ALN", "R0", "NM", "NN", "NK", "DT")
_NOT_FORCES = {"S0"}  # an offset of a comet's centre of light


def from_sbdb(reply: dict[str, Any]) -> Orbit:
    """At the elements' epoch, to which a covariance of another epoch is carried."""
    try:
        return _orbit(reply)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"this is not a whole reply of JPL's SBDB ({error!r}): ask for it again, with "
            "full-prec=1 and cov=mat"
        ) from None


def _orbit(reply: dict[str, Any]) -> Orbit:
    given, named = reply["orbit"], reply.get("object", {})
    name = read_designation(named.get("fullname", ""), named.get("des", "")).name
    physical = {x["name"]: x["value"] for x in reply.get("phys_par") or ()}
    orbit = Orbit(
        float(given["epoch"]),
        _state(given)[0],
        object=name,
        nongrav=_nongrav(given.get("model_pars") or [], name),
        absolute_magnitude=float(physical["H"]) if physical.get("H") else None,
        slope=float(physical.get("G") or Orbit.slope),
        quality=Quality(n_used=given.get("n_obs_used") and int(given["n_obs_used"])),
    )
    if not (block := given.get("covariance")):
        return orbit
    block = {"elements": given["elements"], **block}
    fitted = tuple(name for name in NONGRAV_NAMES if name in block["labels"])
    rows = [block["labels"].index(label) for label in (*_ELEMENTS, *fitted)]
    (state, slopes), to_state = _state(block), np.eye(len(rows))
    to_state[:6, :6] = slopes
    covariance = to_state @ np.array(block["data"], float)[np.ix_(rows, rows)] @ to_state.T
    then = dataclasses.replace(
        orbit, epoch_jd_tdb=float(block["epoch"]), state=state, covariance=covariance, fitted=fitted
    )
    if then.epoch_jd_tdb != orbit.epoch_jd_tdb:
        carried = Propagation.of(then, orbit.epoch_jd_tdb - J2000, "nothing")
        (then,) = without_failures(carried.later_orbits([orbit.epoch_jd_tdb])[0])
    return dataclasses.replace(then, state=orbit.state)


def _state(block: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    values = {x["label"]: x["value"] for x in block["elements"]}
    elements, epoch = (
        np.array([[values[label] for label in _ELEMENTS]], float),
        float(block["epoch"]),
    )
    # Subtracting the whole days first keeps the digits that one float cannot hold.
    days, _, fraction = str(values["tp"]).partition(".")
    elements[0, 5] = (float(days) - epoch) + float(f"0.{fraction}")
    states, slopes = states_from_elements(np.array([epoch]), elements)
    return states[0], slopes[0]


def _nongrav(parameters: list[dict[str, Any]], name: str) -> NonGravitational | None:
    values = {x["name"]: float(x["value"]) for x in parameters}
    if unknown := set(values) - {*NONGRAV_NAMES, *_LAW, *_NOT_FORCES}:
        warnings.warn(
            f"JPL's orbit of {name} has {', '.join(sorted(unknown))}, which the forces here leave "
            "out: expect it to drift from JPL's",
            stacklevel=2,
        )
    if not values.keys() & NONGRAV_NAMES:
        return None
    law = DistanceLaw._make(map(values.get, _LAW, LAWS["comet"]))
    a1, a2, a3 = (values.get(key, 0.0) for key in NONGRAV_NAMES)
    return NonGravitational(a1, a2, a3, law)
