"""The exceptions that diffmech raises. Every message names the cause and the remedy."""


class InputError(ValueError):
    """A file, date, site or argument cannot be used as it is."""


class SolveError(RuntimeError):
    """An integration or a fit did not reach its answer."""
