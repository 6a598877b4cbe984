"""Writing files so that a reader never sees half of one, and a failure keeps the old one."""

import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._errors import InputError


def check_writable(outputs: Iterable[Path | None], inputs: Sequence[Path]) -> None:
    """Refuse, before any work is done, a path that cannot be written or is named twice."""
    named = [path for path in outputs if path is not None]
    for path in named:
        _check(path, inputs)
        if not is_stream(path) and [x.resolve() for x in named].count(path.resolve()) > 1:
            raise InputError(f"two options name {path}: give each a file of its own")


def is_stream(path: Path) -> bool:
    """Whether it is a device or a pipe, which cannot be replaced."""
    return path.exists() and not path.is_file()


def _check(path: Path, inputs: Sequence[Path]) -> None:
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
        if is_stream(path):
            path.write_bytes(content)
            return
        target = path.resolve()
        partial = target.with_name(f".diffmech-{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another place") from None
