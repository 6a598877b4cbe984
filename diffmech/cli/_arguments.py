"""Options with several values, and errors that name their option."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from .._errors import InputError

_LISTS = ("--to", "--at")


class WithLists(TyperCommand):
    """Lets `--to` and `--at` be followed by several values, each of which starts with a digit."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelt: list[str] = []
        option = None
        for word in args:
            if option and spelt[-1] != option:
                if word[:1].isdigit() and not Path(word).is_file():
                    spelt.append(option)
                else:
                    option = None
            option = next((name for name in _LISTS if word.partition("=")[0] == name), option)
            spelt.append(word)
        return super().parse_args(ctx, spelt)


@contextlib.contextmanager
def blaming(option: str) -> Iterator[None]:
    """Puts an option's name before the message about its value."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
