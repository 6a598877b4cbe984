"""The exceptions that diffmech raises. Every message names the cause and the remedy."""


class InputError(ValueError):
    """A file, date, site or argument cannot be used as it is."""


class SolveError(RuntimeError):
    """An integration or a fit did not reach its answer."""


def printable(text: str) -> str:
    """On one line, with nothing that a terminal would obey."""
    return "".join(x if x.isprintable() else " " if x.isspace() else "?" for x in text)
