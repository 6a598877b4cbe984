"""Compiled code on disk. It will be run, so it is kept where no other user can write."""

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path

_DIGEST_BYTES = 32
_MOST_BYTES = 2**28  # of kernels; beyond it, those that were used longest ago go
_KERNEL = ".kernel"


def folder() -> Path | None:
    """Ours alone, or else `None`: code is then compiled afresh in each process."""
    try:
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "diffmech"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_ours(status := path.stat()):
            return None
        if _others_can_write(status):
            path.chmod(0o700)
            _drop_untrusted(path)
    except (OSError, RuntimeError):
        return None
    return path if os.access(path, os.W_OK) else None


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gave for this `key`, in this process or another."""
    place, name = folder(), hashlib.sha256(key.encode()).hexdigest()
    if place is None:
        return make()
    path = place / f"{name}{_KERNEL}"
    if (content := _read(path)) is None:
        _write(path, content := make())
    return content


def _digest(path: Path, content: bytes) -> bytes:
    """Of the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """Unless it is absent, damaged, or not the user's own."""
    try:
        with path.open("rb") as file:
            status, stored = os.fstat(file.fileno()), file.read()
        os.utime(path)
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if _is_trusted(status) and digest == _digest(path, content) else None


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, since other processes may be reading."""
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        descriptor, draft = tempfile.mkstemp(_KERNEL, dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_digest(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(place: Path) -> None:
    with os.scandir(place) as listing:
        entries = [(x.stat(), x) for x in listing if x.name.endswith(_KERNEL)]
    excess = sum(status.st_size for status, _ in entries) - _MOST_BYTES
    for status, entry in sorted(entries, key=lambda x: x[0].st_mtime) if excess > 0 else ():
        os.unlink(entry)
        if (excess := excess - status.st_size) <= 0:
            break


def _drop_untrusted(place: Path) -> None:
    """The command keeps JAX's cache here too, and JAX runs whatever it finds."""
    for path in place.iterdir():
        if not path.is_dir() and not _is_trusted(path.lstat()):
            path.unlink(missing_ok=True)


def _is_trusted(status: os.stat_result) -> bool:
    return _is_ours(status) and not _others_can_write(status)


def _is_ours(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or status.st_uid == os.geteuid()


def _others_can_write(status: os.stat_result) -> bool:
    return hasattr(os, "geteuid") and bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
