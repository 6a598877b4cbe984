"""Keeping traced programs on disk, beside JAX's cache of compiled ones.

JAX finds compiled code by the traced program, so even a warm run would spend seconds tracing.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

_DIGEST_BYTES = 32


def stored(function: Callable[..., tuple]) -> Callable[..., tuple]:
    """`jax.jit(function)` for concrete arguments, traced once per machine if a cache is set.

    `function` returns a tuple of arrays, and must depend on nothing but this package's source.
    """
    programs: dict[Hashable, Callable[..., tuple]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> tuple:
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [x if isinstance(x, jax.Array) else np.asarray(x) for x in leaves]
        key = (structure, *((x.shape, x.dtype) for x in leaves))
        if key not in programs:
            types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            name = f"{function.__module__}.{function.__qualname__} {structure} {types}"
            programs[key] = _through_disk(flat, types, name)
        return programs[key](*leaves)

    return call


def row_by_row(size: int) -> Callable[[Callable[..., tuple]], Callable[..., tuple]]:
    """Make a function of one row serve NumPy batches of any length, compiled once for `size`."""

    def decorate(function: Callable[..., tuple]) -> Callable[..., tuple]:
        program = stored(functools.wraps(function)(jax.vmap(function)))

        def call(*arguments: Any) -> tuple:
            leaves, structure = jax.tree.flatten(arguments)
            count, found = len(leaves[0]), []
            for start in range(0, count, size):
                rows = np.minimum(np.arange(start, start + size), count - 1)
                found.append(program(*jax.tree.unflatten(structure, [x[rows] for x in leaves])))
            return tuple(np.concatenate(parts)[:count] for parts in zip(*found, strict=True))

        return functools.wraps(function)(call)

    return decorate


def _through_disk(function: Any, types: list[Any], key: str) -> Callable[..., tuple]:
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
