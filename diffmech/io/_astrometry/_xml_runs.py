"""A shortcut through XML, whose parser calls Python three times for each field.

A plain record is one whose fields are all `<name>text</name>`, with no attribute, entity or
comment. A run of them is well formed by its pattern, and can be cut at its angle brackets.
"""

import re

import numpy as np

from ._cells import CellsBuilder
from ._columns import Column

KINDS = ("optical", "offset", "occultation", "radar")
STAND_IN = "plain-records"
"""The processing instruction that the parser meets in place of a run."""

_TEXT = r"[^<>&\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]*+"  # that XML takes as it stands
_FIELD = rf"<([A-Za-z][A-Za-z0-9]*+)>{_TEXT}</\2>[ \t\n]*+"
_RECORD = rf"<({'|'.join(KINDS)})>[ \t\n]*+(?:{_FIELD}){{1,100}}</\1>[ \t\n]*+"
# The parser is as fast for a shorter run, and a longer one takes more memory to match and cut.
_RUN = re.compile(rf"(?:{_RECORD}){{16,2048}}")


def abridged(text: str) -> tuple[str, list[re.Match[str]]]:
    """The text with a stand-in of as many lines for each run, and the runs."""
    runs: list[re.Match[str]] = []

    def stand_in(run: re.Match[str]) -> str:
        runs.append(run)
        return f"<?{STAND_IN} " + "\n" * text.count("\n", *run.span()) + "?>"

    return text if f"<?{STAND_IN}" in text else _RUN.sub(stand_in, text), runs


def add_run(builder: CellsBuilder, run: str, line: int) -> None:
    """Add the records of a run that starts on this line."""
    pieces = run.replace(">", "<").split("<")
    tags, following = Column.of(pieces[1::2]), np.array(pieces[2::2], object)
    opens = tags.test(lambda tag: tag[0] != "/")
    depth = np.cumsum(np.where(opens, 1, -1))
    is_record, fields = opens & (depth == 1), np.flatnonzero(opens & (depth == 2))
    rows, values = np.cumsum(is_record)[fields] - 1, following[fields]

    characters = np.frombuffer(run.encode(), np.uint8)
    starts = np.flatnonzero(characters == ord("<"))[is_record]
    lines = line + np.searchsorted(np.flatnonzero(characters == ord("\n")), starts)

    written = tags[fields]
    names = Column.of([tag.lower() for tag in written.values])[written.codes]
    columns = ((name, rows[own], values[own].tolist()) for name, own in names.groups())
    builder.add_columns(lines.tolist(), columns)
