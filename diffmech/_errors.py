"""The exceptions that diffmech raises. Every message names the cause and the remedy."""

import importlib.util
import numbers


class InputError(ValueError):
    """A file, date, site or argument cannot be used as it is."""


class SolveError(RuntimeError):
    """An integration or a fit did not reach its answer."""


def printable(text: str) -> str:
    """On one line, with nothing that a terminal would obey."""
    return "".join(x if x.isprintable() else " " if x.isspace() else "?" for x in text)


def check_sampling(samples: object) -> None:
    if not isinstance(samples, numbers.Integral) or not (samples == 0 or int(samples) >= 100):
        raise InputError(f"samples is {samples!r}. Give a whole number from 100 up, such as 4000.")
    if samples and importlib.util.find_spec("blackjax") is None:
        raise InputError('Sampling needs blackjax. In a clone, run: pip install ".[sampling]"')
