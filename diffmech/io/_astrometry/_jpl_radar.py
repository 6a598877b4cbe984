"""JPL's radar astrometry, from its page or its service, in ADES's terms."""

import re
from collections.abc import Iterable, Iterator

from ..._errors import InputError
from .._text import line_error
from .._wrappers import within_prose
from ._cells import Cells
from ._tables import split_row

_COLUMNS = ["des", "epoch", "value", "sigma", "units", "freq", "rcvr", "xmit", "bp"]
_PAGE_ROW = re.compile(r"""(?mi)([\t;,])"?(?:us|Hz)"?\1.{2,40}\1"?[CP]"?[ \t;,]*$""")

_MPC_CODES = {"-1": "251", "-2": "254", "-9": "256", "-13": "252", "-14": "253", "-25": "257"}
_MPC_CODES |= {"-35": "263", "-36": "264", "-38": "255", "-73": "259"}


def page_rows(source: str, text: str) -> Iterator[tuple[int, Cells]] | None:
    """`None` if the text is not the table on JPL's page."""
    if not (found := _PAGE_ROW.search(text, 0, 20_000)):
        return None
    lines = [(n, x) for n, x in enumerate(text.split("\n"), 1) if x.strip(' \t;,"') and x[0] != "#"]
    table = within_prose(lines, lambda x: x.count(found[1]) >= 6 and re.search(r"\d{4}", x))
    rows = ((n, split_row(source, n, line, found[1])) for n, line in table)
    return jpl_radar_rows(source, _COLUMNS, rows)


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
    cells["com"] = "1" if row.text("bp").upper() == "C" else "0"
    if row.text("units").lower() == "us":
        cells.update(delay=repr(row.number("value") / 1e6), rmsdelay=row.text("sigma"))
    elif row.text("units").lower() == "hz":
        cells.update(doppler=row.text("value"), rmsdoppler=row.text("sigma"))
    else:
        raise InputError(f"the unit is {row.text('units')!r}: write us or Hz")
    return cells
