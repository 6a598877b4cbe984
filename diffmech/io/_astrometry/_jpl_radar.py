"""JPL's radar astrometry, from its page or its service, in ADES's terms."""

import re
from collections.abc import Iterable, Iterator

from ..._errors import InputError
from .._text import line_error
from ._cells import Cells

PAGE_COLUMNS = ["des", "epoch", "value", "sigma", "units", "freq", "rcvr", "xmit", "bp"]
PAGE_ROW = re.compile(r"(?m)^[^\t\n]+\t\d{4}-\d\d-\d\d [\d:]+\t[^\t\n]+\t[^\t\n]+\t(?:us|Hz)\t")

_MPC_CODES = {"-1": "251", "-2": "254", "-9": "256", "-13": "252", "-14": "253", "-25": "257"}
_MPC_CODES |= {"-35": "263", "-36": "264", "-38": "255", "-73": "259"}


def jpl_radar_rows(
    source: str, names: list[str], rows: Iterable[tuple[int, list[str]]]
) -> Iterator[tuple[int, Cells]]:
    for number, values in rows:
        try:
            yield number, _in_ades(Cells.of(names, values))
        except InputError as problem:
            raise line_error(source, number, problem) from None


def _in_ades(row: Cells) -> Cells:
    cells = Cells(provid=row.text("des"), obstime=row.text("epoch"), frq=row.text("freq"))
    for theirs, ours in ("rcvr", "rcv"), ("xmit", "trx"):
        cells[ours] = _MPC_CODES.get(row.text(theirs), row.text(theirs))
    cells["com"] = "1" if row.text("bp") == "C" else "0"
    if row.text("units") == "us":
        cells.update(delay=repr(row.number("value") / 1e6), rmsdelay=row.text("sigma"))
    elif row.text("units") == "Hz":
        cells.update(doppler=row.text("value"), rmsdoppler=row.text("sigma"))
    else:
        raise InputError(f"the unit is {row.text('units')!r}: write us or Hz")
    return cells
