"""Writing files so that a reader never sees half of one, and a failure keeps the old one."""

import os
from collections.abc import Iterable
from pathlib import Path

from .._errors import InputError


def check_writable(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a path that cannot be written or is one of `inputs`."""
    if path.is_dir():
        raise InputError(f"{path} is a directory: name a file in it")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: create the directory {path.parent} first")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is an input, and would be overwritten: choose another name")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: check the permissions, or choose another place")


def write_whole(path: Path, content: bytes) -> None:
    """Replace the file at `path` in one step. A device or a pipe is simply written to."""
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
            return
        target = path.resolve()
        partial = target.with_name(f".diffmech-{os.getpid()}.partial")
        try:
            partial.write_bytes(content)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another place") from None
