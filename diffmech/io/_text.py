"""The one place where input files are opened and decoded."""

import codecs
import gzip
import json
import os
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MAGIC = b"\x1f\x8b"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_VISIBLE = re.compile(r"\S")
_LINE_END = re.compile(r"\r*\n|\r")


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a plain or gzipped file in UTF-8, -16, -32 or Latin-1, lines ending in `\\n`."""
    return decode(source_name(path), read_bytes(os.fspath(path)))


def decode(name: str, data: bytes) -> str:
    text = _characters(data)
    if text is None or _CONTROL.search(text):
        raise InputError(f"{name} is not a text file: save it as plain text, or gzip that")
    if not text.strip():
        raise InputError(f"{name} is empty: check that it was saved or downloaded in full")
    return _LINE_END.sub("\n", text) if "\r" in text else text


def json_values(source: str, text: str) -> Iterator[tuple[int, Any]]:
    """Each of the JSON values that follow one another in `text`, with the line it starts on."""
    decoder, line, done, end = json.JSONDecoder(), 1, 0, 0
    while start := _VISIBLE.search(text, end):
        line, done = line + text.count("\n", done, start.start()), start.start()
        try:
            value, end = decoder.raw_decode(text, done)
        except json.JSONDecodeError as error:
            problem = f"the JSON is broken ({error.msg}): check that it was saved in full"
            raise line_error(source, error.lineno, problem) from None
        except (RecursionError, ValueError):
            problem = "the JSON is nested too deeply, or has too long a number: save it again"
            raise line_error(source, line, problem) from None
        yield line, value


def source_name(path: str | os.PathLike[str]) -> str:
    """What messages call a file. The path `-` is standard input."""
    return "standard input" if os.fspath(path) == "-" else os.fspath(path)


def line_error(source: str, line: int, problem: object) -> InputError:
    """The error for one line of a file; `problem` says what is wrong and what to do."""
    return InputError(f"{source}, line {line}: {problem}")


def read_bytes(name: str) -> bytes:
    """With any gzip compression undone."""
    if Path(name).is_dir():
        raise InputError(f"{name} is a directory: name the files in it instead")
    try:
        data = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{name} does not exist: check the path") from None
    except OSError as error:
        raise InputError(
            f"{name} cannot be read ({error.strerror}): check the path and its permissions"
        ) from None
    if not data.startswith(_GZIP_MAGIC):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{name} is a damaged gzip file: download or compress it again") from None


def _characters(data: bytes) -> str | None:
    """The characters in `data`, or `None` if they are not in the encoding that it announces."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            return None
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    # Joining files leaves byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of mostly ASCII text.
    for zeros, encoding in ((data[1:200:2], "utf-16-le"), (data[0:200:2], "utf-16-be")):
        if zeros.count(0) > 0.9 * len(zeros):
            return encoding
    return None
