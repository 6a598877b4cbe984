"""Showing progress, and saving figures."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.text import Text

from .._errors import InputError, printable
from ..io._output import write_whole

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


@contextlib.contextmanager
def spinner(prefix: Callable[[], str]) -> Iterator[Callable[[str], None]]:
    """Shows each stage on standard error, if that is a terminal. An empty stage hides it."""
    status = Console(stderr=True).status("")

    def show(stage: str) -> None:
        status.update(Text(printable(prefix() + stage)))
        (status.start if stage else status.stop)()

    try:
        yield show
    finally:
        status.stop()


def check_figure(option: str, path: Path | None) -> None:
    if path is not None and path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"{option} {path}: end the name with .{', .'.join(_FORMATS)}")


def save_figure(path: Path, figure: Any) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_whole(path, image.getvalue())
