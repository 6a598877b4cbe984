"""The MPC's packed designations, in columns 1-12 of a record, and the objects they name."""

import re
import string
from collections.abc import Iterable
from typing import NamedTuple

from diffmech._errors import InputError

_BASE_62 = string.digits + string.ascii_uppercase + string.ascii_lowercase
_LETTERS = string.ascii_uppercase.replace("I", "")
_PLANETS = {"J": "Jupiter", "S": "Saturn", "U": "Uranus", "N": "Neptune"}
_SURVEYS = {"PL": "P-L", "T1": "T-1", "T2": "T-2", "T3": "T-3"}


class Designation(NamedTuple):
    """What one record calls its object; a part that it does not give is empty."""

    number: str
    """Such as `274301`, `1P` or `73P-B`."""
    provisional: str
    """Such as `2023 DW`, or `2020 H3` for a comet."""
    temporary: str
    """The observer's own name."""
    prefix: str
    """What goes before a provisional designation, such as `C/`."""

    @property
    def name(self) -> str:
        """The usual text for the most lasting of the parts."""
        return self.number or self.temporary or self.prefix + self.provisional


def unpack_designation(columns: str) -> Designation:
    """The designation in the first twelve columns of a record."""
    head, tail = columns[:5], columns[5:12].strip()
    provisional = _provisional(tail)
    temporary = "" if provisional else tail
    if not head.strip() and not tail:
        raise InputError("columns 1-12 are blank: give the object a designation in columns 6-12")
    if head == "    S" and (moon := re.fullmatch(r"([0-9]{4} [JSUN])([0-9]+)", provisional)):
        provisional = " ".join(moon.groups())
    if re.fullmatch(r" {4}[CPDXAIS]", head) and tail:
        return Designation("", provisional, temporary, f"{head[4]}/")
    if not head.strip():
        # Without a comet's letter in column 5, a name such as K20H030 is the observer's own.
        if tail[0] in "FGHIJKL" and not tail[-1].isupper():
            return Designation("", "", tail, "")
        return Designation("", provisional, temporary, "")
    if re.fullmatch(r"[ 0]+[0-9]+[PDI]", head):
        fragment = tail if re.fullmatch("[a-z]{1,2}", tail) else ""
        if provisional and tail[0] != "_" and tail[-1].islower():
            fragment = tail[-1]
        number = f"{int(head[:4])}{head[4]}" + (f"-{fragment.upper()}" if fragment else "")
        return Designation(number, provisional, "", "")
    return Designation(_number(head), provisional, "", "")


def object_names(designations: Iterable[Designation]) -> dict[Designation, str | None]:
    """The object that each designation means, given all that occur together.

    A provisional designation takes the number that it stands beside elsewhere; if it stands beside
    several, its object is `None`.
    """
    distinct = list(dict.fromkeys(designations))
    numbers: dict[str, set[str]] = {}
    spellings: dict[str, str] = {}  # a comet's letter can change, as from C/ to P/
    for designation in distinct:
        if designation.provisional and designation.number:
            numbers.setdefault(designation.provisional, set()).add(designation.number)
        elif designation.provisional:
            spellings.setdefault(designation.provisional, designation.name)

    def name(designation: Designation) -> str | None:
        if designation.number or not designation.provisional:
            return designation.name
        first, *others = numbers.get(designation.provisional, {spellings[designation.provisional]})
        return None if others else first

    return {designation: name(designation) for designation in distinct}


def _number(packed: str) -> str:
    if re.fullmatch(r" *[0-9]+", packed):
        return str(int(packed))
    if re.fullmatch(r"[A-Za-z][0-9]{4}", packed):
        return str(_packed_decimal(packed))
    if re.fullmatch(r"~[0-9A-Za-z]{4}", packed):
        return str(620000 + _base_62(packed[1:]))
    if re.fullmatch(r"[JSUN][0-9]{3}S", packed):
        return f"{_PLANETS[packed[0]]} {int(packed[1:4])}"
    raise InputError(
        f"{packed!r} in columns 1-5 is not a packed number such as 00433, R4301 or 0001P: leave "
        "them blank for an unnumbered object, whose designation goes in columns 6-12"
    )


def _provisional(packed: str) -> str:
    """The unpacked form of a provisional designation, or nothing if `packed` is not one."""
    if re.fullmatch(r"(PL|T[123])S[0-9]{4}", packed):
        return f"{int(packed[3:])} {_SURVEYS[packed[:2]]}"
    if re.fullmatch(r"_[0-9A-Za-z][A-HJ-Y][0-9A-Za-z]{4}", packed):
        cycle, letter = divmod(_base_62(packed[3:]), len(_LETTERS))
        return f"{2000 + _base_62(packed[1])} {packed[2]}{_LETTERS[letter]}{620 + cycle}"
    if not re.fullmatch(r"[F-L][0-9]{2}[A-HJ-Y][0-9A-Za-z][0-9][0A-HJ-Za-z]", packed):
        return ""
    year, cycle = _packed_decimal(packed[:3]), _packed_decimal(packed[4:6])
    half_month, last = packed[3], packed[6]
    if last.isupper():
        if year < 1800:
            return ""
        # Designations in this style began in 1925; earlier ones are written with A for the 1.
        written = f"A{year - 1000}" if year < 1925 else year
        return f"{written} {half_month}{last}{cycle or ''}"
    return f"{year} {half_month}{cycle}" + ("" if last == "0" else f"-{last.upper()}")


def _packed_decimal(packed: str) -> int:
    """A decimal number whose leading digit is in base 62."""
    return _base_62(packed[0]) * 10 ** (len(packed) - 1) + int(packed[1:])


def _base_62(digits: str) -> int:
    return sum(_BASE_62.index(digit) * 62**power for power, digit in enumerate(digits[::-1]))
