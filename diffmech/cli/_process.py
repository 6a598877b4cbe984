"""The settings of a process that does a command's work, and how it ends."""

import atexit
import contextlib
import gc
import importlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from types import ModuleType

from ._cache import use_compilation_cache

INTERRUPTED = 130
_GRACE = 1.0  # seconds


def prepared(module: str, with_jax: bool = True) -> ModuleType:
    """Imports a command's work."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only spin on our small arrays
    gc.set_threshold(0)  # importing and tracing make many objects, and few cycles
    work = importlib.import_module(f"{__package__}.{module}")
    gc.freeze()
    gc.set_threshold(100_000)
    if with_jax:
        use_compilation_cache()
    return work


@contextlib.contextmanager
def quick_exit() -> Iterator[None]:
    """After the libraries' own clean-up, spare Python the time of taking JAX's modules apart."""
    status: list[int] = []
    atexit.register(lambda: status and os._exit(status[0]))  # the first in is the last called
    try:
        yield
    except SystemExit as ended:
        with contextlib.suppress(OSError, AttributeError):  # Python's own exit deals with those
            sys.stdout.flush()
            sys.stderr.flush()
            status.extend([ended.code] if isinstance(ended.code, int) else [])
        raise


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C ends the process within a moment, even while XLA keeps Python from hearing of it."""
    ours, pythons = socket.socketpair()
    pythons.setblocking(False)
    unwound = threading.Event()

    def watch() -> None:
        while heard := ours.recv(1):
            if heard[0] == signal.SIGINT:
                unwound.wait(_GRACE)
                show_cursor = "\x1b[?25h\n" * sys.stderr.isatty()
                print(f"{show_cursor}diffmech: interrupted", file=sys.stderr, flush=True)
                os._exit(INTERRUPTED)

    before = signal.set_wakeup_fd(pythons.fileno())
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        pythons.close()
        unwound.set()
        watcher.join()
        ours.close()
