"""The kernels that are loaded. One stays while Python holds its handle or XLA a program with it."""

import ctypes
import functools
import hashlib
import threading
import weakref
from typing import NamedTuple

from .._llvm._machine import Library
from . import _runtime


class Kernel(NamedTuple):
    code: bytes
    workers: int
    scratch_bytes: int
    """For each worker."""

    @property
    def key(self) -> int:
        """The same in every process, so that JAX's cache of compiled programs can find its own."""
        digest = hashlib.sha256(
            self.code + f"{self.workers} {self.scratch_bytes}".encode()
        ).digest()
        return int.from_bytes(digest[:8], "little") >> 1 | 1


class Handle:
    """Keeps a kernel loaded."""


class _Record(ctypes.Structure):
    """A `%Kernel` of `runtime.ll`. XLA's threads search the list, so no record ever leaves it."""

    _fields_ = (
        ("next", ctypes.c_void_p),
        ("key", ctypes.c_int64),
        ("function", ctypes.c_void_p),
        ("workers", ctypes.c_int64),
        ("scratch_bytes", ctypes.c_int64),
        ("users", ctypes.c_int64),
    )


class _Registry:
    def __init__(self) -> None:
        self._first = ctypes.c_void_p.from_address(_runtime.start().variable("kernels"))
        self._handles = weakref.WeakValueDictionary[int, Handle]()
        self._vacant: list[_Record] = []
        self.loaded: dict[int, tuple[_Record, Library]] = {}

    def load(self, kernel: Kernel) -> Handle:
        handle = self._handles.setdefault(key := kernel.key, Handle())
        self.free_unused()
        if key not in self.loaded:
            library, record = (
                Library(kernel.code),
                self._vacant.pop() if self._vacant else self._new_record(),
            )
            record.function = library.function("kernel")
            record.workers, record.scratch_bytes = kernel.workers, kernel.scratch_bytes
            record.key, self.loaded[key] = key, (record, library)
        return handle

    def free_unused(self) -> None:
        for key, (record, library) in list(self.loaded.items()):
            if key not in self._handles and not record.users:
                record.key = 0
                library.close()
                self._vacant.append(self.loaded.pop(key)[0])

    def _new_record(self) -> _Record:
        record = _Record(next=self._first.value)
        self._first.value = ctypes.addressof(record)
        return record


_lock = threading.Lock()


@functools.cache
def _registry() -> _Registry:
    registry: _Registry = _runtime.immortal(_Registry())
    return registry


def load(kernel: Kernel) -> Handle:
    """Those that are no longer used are freed meanwhile."""
    with _lock:
        return _registry().load(kernel)


def loaded_count() -> int:
    """Of the kernels that are still in use."""
    with _lock:
        _registry().free_unused()
        return len(_registry().loaded)
