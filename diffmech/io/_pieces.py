"""Reading a long file that has a record on each line a piece at a time, in flat memory."""

import contextlib
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple, cast

from .._errors import InputError
from ._text import GZIP_MAGIC, decode, document_of, opened, read_bytes, read_rest, source_name
from ._wrappers import unwrapped

_PIECE = 2**21  # bytes: some ten thousand of the MPC's orbits
_SAMPLED_LINES = 5


class Piece(NamedTuple):
    """Whole lines of a file."""

    text: str
    first_line: int
    is_last: bool


def read_pieces(path: str | os.PathLike[str], is_record: Callable[[str], bool]) -> Iterator[Piece]:
    """A file that is short, or is not plain lines that pass `is_record`, is one piece.

    That is then what `read_source` gives, and only that has a limit on its size.
    """
    name = source_name(path)
    with opened(os.fspath(path)) as file, _unzipping(name, file) as stream:
        data = stream.read(_PIECE)
        if len(data) < _PIECE or not _has_records(data, is_record):
            again = len(data) == _PIECE and os.path.isfile(path)  # so as to refuse it unread
            data = read_bytes(os.fspath(path)) if again else read_rest(name, data, stream)
            yield Piece(document_of(name, data).text, 1, True)
            return
        first_line = 1
        while data:
            # A record of JSON may still take several lines, of which only the first has no indent.
            more = stream.read(_PIECE)
            end = (data.rfind(b"\n{") + 1 or data.rfind(b"\n") + 1 or len(data)) if more else None
            part, data = data[:end], (data[end:] + more if more else b"")
            text = decode(name, part) if part.strip() else part.decode()
            if first_line == 1 or not data:
                text = unwrapped(text).text
            yield Piece(text, first_line, not data)
            first_line += part.count(b"\n")


def _has_records(head: bytes, is_record: Callable[[str], bool]) -> bool:
    """By the last whole lines, which are clear of any title. A page or a mail is read whole."""
    lines = head.rsplit(b"\n", _SAMPLED_LINES + 1)[1:-1]
    records = sum(is_record(line.decode("latin-1")) for line in lines)
    start = head[:5000].lower()
    wrapped = any(mark in start for mark in (b"\0", b"<html", b"<pre", b"content-t"))
    return 2 * records > _SAMPLED_LINES and not wrapped and not head.lstrip().startswith(b"[")


@contextlib.contextmanager
def _unzipping(name: str, file: IO[bytes]) -> Iterator[IO[bytes] | gzip.GzipFile]:
    buffered = file if isinstance(file, io.BufferedReader) else io.BufferedReader(cast(Any, file))
    if not buffered.peek(2).startswith(GZIP_MAGIC):
        yield buffered
        return
    try:
        yield gzip.GzipFile(fileobj=buffered)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{name} is a damaged gzip file: download or compress it again") from None
