"""A kernel's memory. Every array has its place before the kernel runs."""

import collections
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._llvm._code import Code, Region
from .._scalars._node import Node

_LINE = 64  # bytes in a line of the processor's cache, and in the widest vector


@dataclass(eq=False)
class Storage:
    """`size` elements from number `start` after `pointer`. With `lanes`, each is a row of them."""

    code: Code
    pointer: Node
    dtype: np.dtype
    size: int
    start: int = 0
    lanes: int = 1
    fixed: bool = False
    """Whether it is only ever read."""
    values: NDArray | None = None
    lasting: bool = False
    """Whether a lane's part is kept while that lane waits and others move on."""
    masked: bool = False
    """Whether lanes that are not running must be left as they are."""
    holders: int = 0
    """How many values that are still needed read it."""
    pins: int = 0
    """How many loops and branches keep a variable in it."""
    _loaded: dict[tuple[Region, int | Node], Node] = field(default_factory=dict)

    def load(self, place: int | Node) -> Node:
        code = self.code
        if self.values is not None and isinstance(place, int):
            return code.constant(self.values[place], self.dtype)
        if (node := self._loaded.get(key := (code.region, place))) is None:
            node = code.load(self.pointer, self._index(place), self.dtype, self.fixed)
            self._loaded[key] = node
        return node

    def store(self, place: int | Node, value: Node, mask: Node | None = None) -> None:
        self._loaded.clear()
        self.code.store(self.pointer, self._index(place), value, mask)

    def _index(self, place: int | Node) -> int | Node:
        first = place * self.lanes + self.start
        if self.lanes == 1:
            return first
        if isinstance(first, Node) and first.width > 1:
            return first + self.code.ramp(0, self.lanes)
        return self.code.ramp(first, self.lanes)


class Memory:
    """Three areas: a worker's scratch; its registers, which start at zero; and the constants."""

    def __init__(self, code: Code, constants: Node) -> None:
        self.code, self.scratch_bytes, self.register_bytes = code, 0, 0
        self.constants = bytearray()
        self._scratch, self._registers = code.argument("scratch"), code.argument("registers")
        self._table = constants
        self._known: dict[tuple[np.dtype, bytes], Storage] = {}
        self._free: dict[int, list[int]] = collections.defaultdict(list)
        self._in_use: set[Storage] = set()

    def allocate(self, size: int, dtype: np.dtype, lanes: int, lasting: bool = False) -> Storage:
        length = _rounded(size * lanes * dtype.itemsize)
        if self._free[length] and not lasting:
            start = self._free[length].pop()
        else:
            start, self.scratch_bytes = self.scratch_bytes, self.scratch_bytes + length
        storage = Storage(self.code, self._scratch, dtype, size, start // dtype.itemsize, lanes)
        storage.lasting = storage.masked = lasting
        if not lasting:
            self._in_use.add(storage)
        return storage

    def release(self, storage: Storage) -> None:
        """Unless something still needs it."""
        if storage in self._in_use and not storage.holders and not storage.pins:
            self._in_use.remove(storage)
            size = storage.dtype.itemsize
            self._free[_rounded(storage.size * storage.lanes * size)].append(storage.start * size)

    def register(self, dtype: np.dtype, lanes: int) -> Storage:
        """Room for one number in each lane."""
        start = self.register_bytes // dtype.itemsize
        self.register_bytes += _rounded(lanes * dtype.itemsize)
        return Storage(self.code, self._registers, dtype, 1, start, lanes)

    def constant(self, array: NDArray) -> Storage:
        if (storage := self._known.get(key := (array.dtype, array.tobytes()))) is None:
            start = len(self.constants) // array.itemsize
            self.constants += key[1].ljust(_rounded(array.nbytes), b"\0")
            storage = Storage(self.code, self._table, array.dtype, array.size, start, fixed=True)
            storage.values, self._known[key] = array.ravel(), storage
        return storage


def _rounded(length: int) -> int:
    return -(-length // _LINE) * _LINE
