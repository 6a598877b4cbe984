"""Keeping Python's garbage collector out of the way while many lasting objects are made."""

import contextlib
import gc
import sys
from collections.abc import Iterator

_MANY_MODULES = 100


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """The many new objects would set off searches of the whole heap, which find little to free."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


@contextlib.contextmanager
def loading_modules() -> Iterator[None]:
    """`without_collection`, after which what was loaded counts as old, and is searched less."""
    before = len(sys.modules)
    with without_collection():
        yield
        if len(sys.modules) > before + _MANY_MODULES and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()  # into the oldest generation
