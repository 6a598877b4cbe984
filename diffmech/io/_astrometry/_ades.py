"""What the fields of the Astrometry Data Exchange Standard mean."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..._errors import InputError
from ...sky._constants import ARCSEC, AU_KM
from ...sky._dates import with_years_first
from ...sky._sites import geodetic_position
from .._designations import Designation, read_designation
from .._text import checked_name, line_error
from ._cells import LASTING_NAMES, OBJECT_NAMES, Cells
from ._rows import (
    DELETED,
    NOWHERE,
    OFFSET,
    Angle,
    Echo,
    Position,
    Record,
    Vector,
    fixed_site,
    usable,
    visual_magnitude,
)

_TECHNIQUES = {"CCD": "C", "TDI": "C", "CMO": "B", "VID": "n", "OCC": "E", "PHO": "P"}
_TECHNIQUES |= {"ENC": "e", "PMT": "H", "MIC": "M", "MER": "T"}
_CATALOGUES = {
    name.lower(): letter
    for letter, name in re.findall(
        r"(\S)=(\S+)",
        """a=USNOA1 b=USNOSA1 c=USNOA2 d=USNOSA2 e=UCAC1 f=Tyc1 g=Tyc2 h=GSC1.0 i=GSC1.1 j=GSC1.2
        k=GSC2.2 l=ACT m=GSCACT n=SDSS8 o=USNOB1 p=PPM q=UCAC4 r=UCAC2 s=USNOB2 t=PPMXL u=UCAC3
        v=NOMAD w=CMC14 x=Hip2 y=Hip1 z=GSC A=AC B=SAO1984 C=SAO D=AGK3 E=FK4 F=ACRS G=LickGas
        H=Ida93 I=Perth70 J=COSMOS K=Yale L=2MASS M=GSC2.3 N=SDSS7 O=SSTRC1 P=MPOSC3 Q=CMC15
        R=SSTRC4 S=URAT1 T=URAT2 U=Gaia1 V=Gaia2 W=Gaia3 X=Gaia3E Y=UCAC5 Z=ATLAS2 0=IHW 1=PS1_DR1
        2=PS1_DR2 3=Gaia_Int 4=GZ 5=UBSC 5=UBAD 6=Gaia_2016 7=ZZCAT 8=APASS
        !=AKARI @=AG #=WISE $=LSST2502 ^=IRASPSC""",
    )
}
_LONGEST_CODE = 8
_SPOILT_CODE = re.compile(r"\d\d?|\d+[.,]0*|[\d.,]+[Ee][-+]\d+")


def ades_records(source: str, rows: Iterable[tuple[int, Cells]]) -> Iterator[Record]:
    """From rows and their line numbers. Those that name no object are all taken to be of one."""
    unnamed, rows = "", list(rows)
    dated = [cells for _, cells in rows if "obstime" in cells]
    for cells, text in zip(dated, with_years_first([x["obstime"] for x in dated]), strict=True):
        cells["obstime"] = text
    for line, cells in rows:
        try:
            if "orbprod" in cells and not cells.keys() & {"stn", "trx"}:
                continue  # residuals on their own
            if not cells.keys() & OBJECT_NAMES:
                cells["provid"] = unnamed = unnamed or _some_name(source, cells)
            designation = _designation(cells)
            yield from (Record(source, line, designation, x) for x in _contents(cells))
        except InputError as problem:
            raise line_error(source, line, problem) from None


def _designation(cells: Cells) -> Designation:
    """A tracklet's name is the observer's own, so it counts only alone, and never as a number."""
    # A column of numbers that has gaps is often saved as floats.
    names = [checked_name(cells[key]).removesuffix(".0") for key in LASTING_NAMES if key in cells]
    if names:
        return read_designation(*names)
    found = read_designation(own := checked_name(cells["trksub"]))
    return Designation("", "", own, "") if own.isdigit() else found


def _some_name(source: str, cells: Cells) -> str:
    """From a column such as `actualProvID`, or else from the file's name."""
    others = (value for name, value in cells.items() if name.endswith("provid"))
    return next(others, Path(source.removesuffix(".gz")).stem)


def _contents(cells: Cells) -> Iterable[Position | Echo | str]:
    if "deprecated" in cells:
        return [DELETED]
    if "delay" in cells or "doppler" in cells:
        return _echoes(cells)
    return [OFFSET if "obscenter" in cells else _position(cells)]


def _position(cells: Cells) -> Position | str:
    time, site = cells.time(), _site(cells, "stn")
    technique = _TECHNIQUES.get(cells.get("mode", "").upper(), "?")
    if "rastar" in cells and "ra" not in cells:
        (ra, dec), technique = _beside_star(cells), "E"
    else:
        ra, dec = cells.angles("ra", "dec")
    observer = _observer(cells, site)
    if isinstance(observer, str):
        return observer
    if observer[1] != NOWHERE and technique != "E":
        technique = "S"
    correlation = cells.number("rmsCorr", 0.0)
    if abs(correlation) > 1:
        raise InputError(f"rmsCorr is {correlation}: a correlation lies between -1 and 1")
    clock = math.hypot(*(cells.number(name, 0.0, least=0) for name in ("rmsTime", "uncTime")))
    east, north = cells.sigma("rmsRA"), cells.sigma("rmsDec")
    if "dist" in cells and "rmsra" not in cells:
        east, north, correlation = _from_polar(cells, correlation)
    return Position(
        *(time, ra, dec, site, *observer, technique),
        catalogue=_CATALOGUES.get(cells.get("astcat", "").lower(), " "),
        magnitude=visual_magnitude(cells.get("mag", ""), cells.get("band", "V")),
        errors=(east * ARCSEC, north * ARCSEC, correlation * (1 - 1e-9), clock or math.nan),
    )


def _beside_star(cells: Cells) -> tuple[Angle, Angle]:
    """An occultation gives the star's place, and the body's offset from it."""
    ra, dec = cells.angles("raStar", "decStar")
    if "dist" in cells:
        distance, angle = cells.number("dist"), math.radians(cells.number("pa"))
        east, north = distance * math.sin(angle), distance * math.cos(angle)
    else:
        east, north = cells.number("deltaRA"), cells.number("deltaDec")
    shifted = (ra.value + east * ARCSEC / math.cos(dec.value)) % math.tau
    return ra._replace(value=shifted), dec._replace(value=dec.value + north * ARCSEC)


def _from_polar(cells: Cells, correlation: float) -> tuple[float, float, float]:
    """The errors of an offset's distance and angle, as those east and north."""
    along = cells.sigma("rmsDist")
    across = cells.number("dist") * math.radians(cells.sigma("rmsPA"))
    if not 0 < along * across < 1e20:
        return math.nan, math.nan, 0.0
    s, c = (f(math.radians(cells.number("pa"))) for f in (math.sin, math.cos))
    rest = across * math.sqrt(1 - correlation**2)
    east = along * s + correlation * across * c, rest * c
    north = along * c - correlation * across * s, -rest * s
    sigmas = math.hypot(*east), math.hypot(*north)
    return *sigmas, (east[0] * north[0] + east[1] * north[1]) / (math.prod(sigmas) or 1)


def _observer(cells: Cells, site: str) -> tuple[Vector, Vector] | str:
    """The Earth-fixed and the celestial part of the observer's place."""
    if "pos1" not in cells:
        place = fixed_site(site)
        return place if isinstance(place, str) else (place, NOWHERE)
    system, (x, y, z) = cells.text("sys").upper(), (cells.number(f"pos{i}") for i in "123")
    if (centre := cells.number("ctr", 399.0)) != 399 or system == "IAU":
        return f"the observer's position is in {system} about body {centre:g}, not the Earth"
    if system in ("ICRF_KM", "ICRF_AU"):
        unit = AU_KM if system == "ICRF_KM" else 1.0
        return NOWHERE, (x / unit, y / unit, z / unit)
    longitude = math.radians(x)
    if system == "WGS84" and abs(x) <= 360 and abs(y) <= 90 and -1e4 < z < 1e5:
        x, y, z = geodetic_position(longitude, math.radians(y), z).tolist()
        return (x, y, z), NOWHERE
    if system == "ITRF" and abs(x) <= 360 and 6300 < math.hypot(y, z) < 6500:
        x, y = y * math.cos(longitude), y * math.sin(longitude)
        return (x / AU_KM, y / AU_KM, z / AU_KM), NOWHERE
    raise InputError(
        f"cannot place the observer at {x}, {y}, {z} in {system}: give x, y and z in ICRF_KM or "
        "ICRF_AU, or east longitude and latitude in degrees and altitude in metres in WGS84"
    )


def _echoes(cells: Cells) -> Iterator[Echo | str]:
    time, frequency = cells.time()._replace(resolution=0.0), 1e6 * cells.number("frq", 0.0)
    for name, sigma, unit in ("delay", "rmsDelay", 1e-6), ("doppler", "rmsDoppler", 1.0):
        if name in cells:
            measured = name == "doppler", cells.number(name), unit * cells.sigma(sigma)
            echo = Echo(time, *measured, frequency, _site(cells, "trx"), _site(cells, "rcv"))
            yield usable(echo, cells.number("com", 1.0) != 0)


def _site(cells: Cells, name: str) -> str:
    code = cells.text(name)
    if _SPOILT_CODE.fullmatch(code):
        raise InputError(
            f"the site code {code!r} looks like one that a spreadsheet turned into a number: "
            "restore its three characters, such as 024, and save that column as text"
        )
    if len(code) > _LONGEST_CODE:
        raise InputError(f"{code!r:.40} is not a site code: give the MPC's, such as 568 or G96")
    return code.upper()
