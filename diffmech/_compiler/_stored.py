"""Keeping traced programs on disk, beside JAX's cache of compiled ones.

JAX finds compiled code by the traced program, so even a warm run would spend seconds tracing.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

_DIGEST_BYTES = 32
# XLA's older code generator, while it lasts, compiles these in half the time and runs them as fast.
_OPTIONS: Any = {"xla_cpu_use_fusion_emitters": False} if jax.__version__[:5] == "0.10." else None
_compilers = ThreadPoolExecutor(4)


class Stored:
    """`jax.jit(function)` for concrete arguments, traced once per machine if a cache is set.

    `function` returns a tuple of arrays, and must depend on nothing but this package's source.
    """

    def __init__(self, function: Callable[..., tuple]) -> None:
        self._function = function
        self._programs: dict[Hashable, Future] = {}

    def __call__(self, *arguments: Any) -> tuple:
        leaves, structure = _flatten(arguments)
        return self._program(leaves, structure).result()(*leaves)

    def prepare(self, *arguments: Any) -> Future:
        """Begin to compile it for arguments of these shapes, and go on meanwhile."""
        return self._program(*_flatten(arguments))

    def _program(self, leaves: list[Any], structure: Any) -> Future:
        key = (structure, *((x.shape, x.dtype) for x in leaves))
        if key not in self._programs:
            function, types = self._function, [jax.ShapeDtypeStruct(*x) for x in key[1:]]
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            name = f"{function.__module__}.{function.__qualname__} {structure} {types}"
            lowered = _through_disk(flat, types, name).lower(*types)
            self._programs[key] = _compilers.submit(lowered.compile, _OPTIONS)
        return self._programs[key]


class RowByRow:
    """A function of one row that serves NumPy batches of any length, compiled once for `size`."""

    def __init__(self, size: int, function: Callable[..., tuple]) -> None:
        self._size, self._stored = size, Stored(functools.wraps(function)(jax.vmap(function)))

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


def _through_disk(function: Any, types: list[Any], key: str) -> Any:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or not jax.config.values["jax_enable_compilation_cache"]:
        return function
    name = hashlib.sha256(f"{_environment()} {key}".encode()).hexdigest()
    path = Path(folder) / f"diffmech-{name}.traced"
    program = _read(path)
    if program is None:
        program = bytes(jax.export.export(function)(*types).serialize())
        _write(path, program)
    return jax.jit(jax.export.deserialize(bytearray(program)).call)


def _read(path: Path) -> bytes | None:
    """The stored program, unless it is absent or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return program if hashlib.sha256(program).digest() == digest else None


def _write(path: Path, program: bytes) -> None:
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.write_bytes(hashlib.sha256(program).digest() + program)


@functools.cache
def _environment() -> str:
    """All that a traced program can depend on: our source, the libraries, JAX's settings."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    libraries = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "optax")
    versions = [importlib.metadata.version(name) for name in libraries]
    given = {name: x for name, x in os.environ.items() if name.startswith("JAX_")}
    settings = sorted(
        (given | {"JAX_ENABLE_X64": str(jax.config.values["jax_enable_x64"])}).items()
    )
    return f"{source.hexdigest()} {versions} {settings} {jax.default_backend()}"
