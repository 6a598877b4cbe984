"""An orbit record as text for people."""

import collections
import math
from typing import Any

from ..determination import Observations

_ELEMENTS = (
    ("a", "semi-major axis", "au"),
    ("e", "eccentricity", ""),
    ("i", "inclination", "deg"),
    ("node", "ascending node", "deg"),
    ("argp", "argument of perihelion", "deg"),
    ("mean_anomaly", "mean anomaly", "deg"),
    ("q", "perihelion distance", "au"),
    ("tp_jd_tdb", "time of perihelion", "JD TDB"),
)


def report(record: dict[str, Any], observations: Observations) -> str:
    """The verdict, the elements with their sigmas, and what became of every line."""
    lines = [f"{record['object']}: {record['status'].replace('_', ' ')}"]
    if "message" in record:
        lines.append(f"  {record['message']}")
    if "elements" in record:
        sigmas = record["element_sigmas"] or {}
        lines.append(f"  epoch JD {record['epoch_jd_tdb']} TDB, heliocentric, J2000 ecliptic")
        for key, name, unit in _ELEMENTS:
            lines.append(
                f"    {name:24}{_measure(record['elements'][key], sigmas.get(key))} {unit}"
            )
        span = observations.tdb[-1] - observations.tdb[0]
        arc = f"{span / 365.25:.1f} years" if span > 730 else f"{span:.3g} days"
        lines.append(
            f"  {record['n_used']} of {record['n_obs']} observations used, over {arc}; "
            f"residual rms {record['rms_arcsec']:.2f} arcsec"
        )
        lines.append(f"  forces: {record['model']}")
    reasons = collections.defaultdict(list)
    for row in observations.set_aside:
        reasons[row.reason].append(row)
    for reason, (first, *others) in reasons.items():
        more = f" and {len(others)} more" * bool(others)
        lines.append(f"  set aside, {first.source}, line {first.line}{more}: {reason}")
    return "".join(line.rstrip() + "\n" for line in lines)


def _measure(value: float | None, sigma: float | None) -> str:
    """The value, to the second digit of its sigma."""
    if value is None:
        return f"{'undefined':>18}"
    if not sigma:
        return f"{value:18.6f} +/- {'unknown':14}"
    places = min(max(1 - math.floor(math.log10(sigma)), 0), 12)
    return f"{value:18.{places}f} +/- {sigma:<14.{places}f}"
