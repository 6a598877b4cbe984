"""A star's system, for reading."""

from typing import Any

from .._errors import printable
from .._summaries import measure
from ._report import diagnostics

_WORDS = {
    "period_days": ("period", "days"),
    "period_years": ("", "years"),
    "k_m_s": ("semi-amplitude", "m/s"),
    "e": ("eccentricity", ""),
    "inclination_deg": ("inclination", "deg"),
    "node_deg": ("ascending node", "deg"),
    "omega_deg": ("argument of periastron", "deg"),
    "omega_star_deg": ("star's arg. of periastron", "deg"),
    "periastron_time": ("time of periastron", ""),
    "conjunction_time": ("time of conjunction", ""),
    "a_mas": ("semi-major axis", "mas"),
    "a_au": ("semi-major axis", "au"),
    "minimum_mass_jupiter": ("minimum mass", "Jupiters"),
    "mass_jupiter": ("mass", "Jupiters"),
    "offset_m_s": ("offset", "m/s"),
    "jitter_m_s": ("jitter", "m/s"),
    "trend_m_s_per_day": ("trend", "m/s a day"),
    "centre_mas": ("centre", "mas"),
    "drift_mas_per_year": ("its motion", "mas a year"),
    "drift_m_s": ("its velocity", "m/s"),
    "star_mass_sun": ("central mass", "suns"),
    "parallax_mas": ("parallax", "mas"),
    "distance_pc": ("distance", "pc"),
}


def companion_report(record: dict[str, Any], assumed: bool) -> str:
    """`assumed` says that the star's mass was not given."""
    kind = "planets" if "planets" in record else "companions"
    lines = [
        record["status"].replace("_", " ")
        + (f": {record['message']}" if "message" in record else "")
    ]
    for number, companion in enumerate(record[kind], 1):
        lines += [f"  {kind[:-1]} {number}", *_rows(companion)]
    for x in record["instruments"]:
        lines += [f"  instrument {printable(x['name'])}, {x['n_obs']} velocities", *_rows(x)]
    lines += ["  system", *_rows(record)]
    if assumed and kind == "planets":
        lines.append("  masses and axes assume a star of one solar mass: --star-mass gives another")
    if "star_mass_sun" not in record:
        lines[-1] = "  for a mass and a true size, give --parallax or --star-mass"
    if record["chi2"] is not None:
        lines.append(
            f"  chi-squared {record['chi2']:.1f} for {record['n_obs']} numbers, without jitter"
        )
    lines.append(f"  {record['motion']} motion, with elements at the epoch {record['epoch']:.0f}")
    if chains := record.get("posterior"):
        lines.append(f"  sigmas from {diagnostics(chains)}")
    return "\n".join(lines) + "\n"


def _rows(entries: dict[str, Any]) -> list[str]:
    rows = []
    for key, (label, unit) in _WORDS.items():
        value, sigma = entries.get(key), entries.get(f"{key}_sigma")
        if isinstance(value, list):
            pairs = zip((", east", ", north"), value, sigma or (), strict=True)
            rows += [_row(label + side, x, error, unit) for side, x, error in pairs]
        elif value is not None:
            rows.append(_row(label, value, sigma, unit))
    return rows


def _row(label: str, value: float, sigma: float | None, unit: str) -> str:
    """A sigma of zero is that of a fixed value."""
    number = f"{value:18.6g} {'fixed':18}" if sigma == 0 else measure(value, sigma)
    return f"    {label:26}{number} {unit}".rstrip()
