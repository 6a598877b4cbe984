"""Keeping the package's own programs on disk, ready to run.

Compiled code is found by the traced program, so even a warm run would spend seconds tracing.
"""

import functools
import hashlib
import importlib.metadata
import marshal
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._cores import cores
from ._backends import chosen_backend, exporting_kernels, native_obstacle
from ._cache import cached
from ._ffi import _runtime
from ._ffi._registry import Kernel, load
from ._kernel import as_kernel
from ._llvm import _machine

_compilers = ThreadPoolExecutor(4)


class Stored:
    """`jax.jit(function)` for concrete arguments, traced once on each machine.

    `function` returns a tuple of arrays, and must depend on nothing but this package's source.
    """

    def __init__(self, function: Callable[..., tuple]) -> None:
        self._function = function
        self._programs: dict[Hashable, Future] = {}
        self._handles: list[Any] = []  # which keep the programs' kernels loaded

    def __call__(self, *arguments: Any) -> tuple:
        leaves, structure = _flatten(arguments)
        return self._program(leaves, structure).result()(*leaves)

    def prepare(self, *arguments: Any) -> Future:
        """Begin to compile it for arguments of these shapes, and go on meanwhile."""
        return self._program(*_flatten(arguments))

    def _program(self, leaves: list[Any], structure: Any) -> Future:
        shapes = tuple([(x.shape, x.dtype) for x in leaves])
        if (key := (structure, shapes, chosen_backend())) not in self._programs:
            function, types = self._function, tuple(jax.ShapeDtypeStruct(*x) for x in shapes)
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            name = f"{_environment()} {function.__module__}.{function.__qualname__} {key}"
            program, kernels = marshal.loads(cached(name, lambda: _exported(flat, types)))
            self._handles += [load(Kernel(*x)) for x in kernels]
            lowered = jax.jit(jax.export.deserialize(bytearray(program)).call).lower(*types)
            self._programs[key] = _compilers.submit(lowered.compile)
        return self._programs[key]


class RowByRow:
    """A function of one row that serves NumPy batches of any length, compiled once for `size`."""

    def __init__(self, size: int, function: Callable[..., tuple]) -> None:
        self._size, self._stored = size, Stored(jax.vmap(as_kernel(function)))

    def __call__(self, *arguments: Any) -> tuple:
        count = len(jax.tree.leaves(arguments)[0])
        found = [self._stored(*self._block(arguments, i)) for i in range(0, count, self._size)]
        return tuple(np.concatenate(parts)[:count] for parts in zip(*found, strict=True))

    def prepare(self, *arguments: Any) -> Future:
        """As `Stored.prepare`."""
        return self._stored.prepare(*self._block(arguments, 0))

    def _block(self, arguments: tuple, start: int) -> tuple:
        rows = np.arange(start, start + self._size)
        return jax.tree.map(lambda x: x.take(rows, axis=0, mode="clip"), arguments)


def row_by_row(size: int) -> Callable[[Callable[..., tuple]], RowByRow]:
    return functools.partial(RowByRow, size)


def _flatten(arguments: tuple) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(arguments)
    return [x if isinstance(x, jax.Array) else np.asarray(x) for x in leaves], structure


def _exported(function: Any, types: tuple[Any, ...]) -> bytes:
    """The program for XLA, and the kernels that it calls."""
    allowed = [jax.export.DisabledSafetyCheck.custom_call(_runtime.TARGET)]
    with exporting_kernels() as kernels:
        program = jax.export.export(function, disabled_checks=allowed)(*types).serialize()
    return marshal.dumps((bytes(program), [tuple(x) for x in kernels]))


def _environment() -> str:
    """All that a program can depend on: our source, the libraries, JAX's settings, the machine."""
    given = {name: x for name, x in os.environ.items() if name.startswith("JAX_")}
    settings = sorted(
        (given | {"JAX_ENABLE_X64": str(jax.config.values["jax_enable_x64"])}).items()
    )
    machine = native_obstacle() or (_machine.version(), _machine.host(), cores())
    return f"{_installation()} {settings} {jax.default_backend()} {machine}"


@functools.cache
def _installation() -> str:
    source, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.ll")]):
        source.update(path.read_bytes())
    libraries = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "optax")
    return f"{source.hexdigest()} {[importlib.metadata.version(name) for name in libraries]}"
