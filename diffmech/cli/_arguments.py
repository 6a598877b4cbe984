"""Options with several values, and errors that name their option."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

from typer.core import TyperCommand

from .._errors import InputError

_TIME_OPTIONS = ("--at", "--from", "--to")
_LIST_OPTIONS = ("--at", "--to", "--object")
_SCALE = re.compile(r"UTC?|TT|TDB", re.IGNORECASE)
_FILE_NAME = re.compile(r".*\.[a-z]\w*", re.IGNORECASE)
_TIME = re.compile(r"\d|now\b|M?JD", re.IGNORECASE)


class WithLists(TyperCommand):
    """Lets `--at`, `--to` and `--object` be followed by several values, up to the next option.

    The command's file may stand among them, if it stands nowhere else.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = {name: x for x in self.get_params(ctx) for name in x.opts if name[0] == "-"}
        groups: list[list[str]] = []  # each an option with its value, or a word alone
        further: list[list[str]] = []  # those of a list's values after the first
        option, has_file, words = None, False, iter(args)
        for word in words:
            if word == "--":
                groups.append([word, *words])
                has_file = True
            elif word.startswith("-") and word != "-":
                option, equals, _ = word.partition("=")
                takes_value = option in options and not getattr(options[option], "is_flag", False)
                groups.append([word, *itertools.islice(words, takes_value and not equals)])
            elif option in _TIME_OPTIONS and _SCALE.fullmatch(word):
                groups[-1][-1] += f" {word}"
            elif option in _LIST_OPTIONS and option in options and options[option].multiple:
                groups.append([option, word])
                further.append(groups[-1])
            else:
                groups.append([word])
                option, has_file = None, True
        if not has_file and (file := _likeliest_file(further)):
            del file[0]
        return super().parse_args(ctx, [word for group in groups for word in group])


def _likeliest_file(values: list[list[str]]) -> list[str] | None:
    """Of options with their values. Even a missing file is found, so that it is named as such."""
    existing = [x for x in values if os.path.exists(x[1]) and not os.path.isdir(x[1])]
    named = [x for x in values if _FILE_NAME.fullmatch(x[1])]
    no_times = [x for x in values if x[0] in _TIME_OPTIONS and not _TIME.match(x[1])]
    both = [x for x in existing if x in named]
    return next((found[-1] for found in (both, existing, named, no_times) if found), None)


@contextlib.contextmanager
def blaming(option: str) -> Iterator[None]:
    """Puts an option's name before the message about its value."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
