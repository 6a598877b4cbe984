"""What a reader makes of each entry in a file of orbits."""

from typing import NamedTuple, TypeAlias

from ..._errors import InputError
from ...determination import Failure, Orbit


class Unusable(NamedTuple):
    """An entry that gives no orbit. A `Failure` differs: it is a sound record of a failed fit."""

    object: str
    """As far as its name can be made out."""
    error: InputError


Entry: TypeAlias = Orbit | Failure | Unusable
