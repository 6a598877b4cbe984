"""Predictions as text for people."""

from typing import Any

from .._errors import printable
from ._report import title

_COLUMNS = (
    ("sigma_ra_arcsec", '+/-RA"', "9.2f"),
    ("sigma_dec_arcsec", '+/-Dec"', "9.2f"),
    ("ra_rate_arcsec_min", 'RA"/min', "9.2f"),
    ("dec_rate_arcsec_min", 'Dec"/min', "9.2f"),
    ("distance_au", "dist au", "10.6f"),
    ("elongation_deg", "elong", "6.1f"),
    ("altitude_deg", "alt", "5.1f"),
    ("v_mag", "V", "5.1f"),
)


def ephemeris_table(records: list[dict[str, Any]]) -> str:
    """For one object at one site."""
    width = max(len(record["utc"]) for record in records)
    names = " ".join(name.rjust(int(layout.split(".")[0])) for _, name, layout in _COLUMNS)
    best = next((record for record in records if record["status"] != "failed"), records[0])
    lines = [
        f"{title(best)}; from site {best['site']}, astrometric ICRF",
        *([f"  {printable(best['message'])}"] if "model" in best and "message" in best else []),
        f"  {'UTC':{width}}  {'RA':12} {'Dec':12} {names}",
        *(f"  {record['utc']:{width}}  {_row(record)}" for record in records),
        *([f"  forces: {best['model']}"] if "model" in best else []),
    ]
    return "".join(line.rstrip() + "\n" for line in lines)


def _row(record: dict[str, Any]) -> str:
    if record["status"] == "failed":
        return printable(record["message"])
    ra = _sexagesimal(round(record["ra_deg"] * 240_000) % 86_400_000, 3)
    dec = "+-"[record["dec_deg"] < 0] + _sexagesimal(round(abs(record["dec_deg"]) * 360_000), 2)
    cells = (
        "-".rjust(int(layout.split(".")[0])) if record[key] is None else format(record[key], layout)
        for key, _, layout in _COLUMNS
    )
    return " ".join([ra, dec, *cells])


def _sexagesimal(count: int, decimals: int) -> str:
    """From a count of the last digit's unit."""
    seconds, part = divmod(count, 10**decimals)
    return f"{seconds // 3600:02} {seconds // 60 % 60:02} {seconds % 60:02}.{part:0{decimals}}"
