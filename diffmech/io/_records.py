"""Orbit records: what `--json` prints and an orbit file holds, one JSON object on each line."""

import json
import math
from collections.abc import Iterable
from typing import Any

from ..determination import OrbitFit
from ..determination._published import PublishedElements, published_elements

FORMAT_VERSION = 1


def orbit_record(fit: OrbitFit) -> dict[str, Any]:
    """The record of a fit, ready for `json.dumps`. A failed fit has no orbit in it."""
    observations, orbit = fit.observations, fit.orbit
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "object": observations.object,
        "status": fit.status,
    }
    if fit.message:
        record["message"] = fit.message
    if orbit is not None:
        values, sigmas = published_elements(orbit)
        record |= {
            "epoch_jd_tdb": float(orbit.epoch_jd_tdb),
            "state": orbit.state.tolist(),
            "covariance": None if orbit.covariance is None else orbit.covariance.tolist(),
            "elements": _finite(values),
            "element_sigmas": None if sigmas is None else _finite(sigmas),
        }
    return record | {
        "n_obs": len(observations),
        "n_used": int(fit.used.sum()),
        "n_set_aside": len(observations.set_aside),
        "rms_arcsec": fit.rms_arcsec,
        "model": fit.model,
    }


def json_lines(records: Iterable[dict[str, Any]]) -> str:
    return "".join(json.dumps(record, allow_nan=False) + "\n" for record in records)


def _finite(elements: PublishedElements) -> dict[str, float | None]:
    return {name: x if math.isfinite(x) else None for name, x in elements._asdict().items()}
