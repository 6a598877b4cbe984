"""The MPC's packed designations, in columns 1-12 of a record, and the objects they name."""

import functools
import re
import string
from collections.abc import Iterable
from typing import NamedTuple

from .._errors import InputError

_BASE_62 = string.digits + string.ascii_uppercase + string.ascii_lowercase
_LETTERS = string.ascii_uppercase.replace("I", "")
_PLANETS = {"J": "Jupiter", "S": "Saturn", "U": "Uranus", "N": "Neptune"}
_SURVEYS = {"PL": "P-L", "T1": "T-1", "T2": "T-2", "T3": "T-3"}

_PACKED_NUMBER = re.compile(
    r" *[0-9]+[PDI]?|[A-Za-z][0-9]{4}|~[0-9A-Za-z]{4}|[JSUN][0-9]{3}S",
)
_PROVISIONAL = (
    r"(?P<prefix>[CPDXAIS]/)?(?P<provisional>[A12][0-9]{3} [A-Z]{1,2} ?[0-9]*(?:-[A-Z]{1,2})?"
    r"|[0-9]{4} (?:P-L|T-[123]))"
)
_WRITTEN = re.compile(rf"\(?{_PROVISIONAL}\)?(?: \(.*\))?")  # such as C/1995 O1 (Hale-Bopp)
_FULL_NAME = re.compile(  # such as 99942 Apophis (2004 MN4), or 1P/Halley
    r"\(?(?P<number>0*[1-9][0-9]*(?:[PDI](?:-[A-Z]{1,2})?)?)\)?"
    r"(?:(?<=[A-Z])/[^()]+| [^()0-9]{2,})??"
    rf"(?: \(?{_PROVISIONAL}\)?)?"
)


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
    if not provisional and _is_a_long_name(columns):
        return Designation("", "", columns[:12].strip(), "")
    if head == "    S" and (moon := re.fullmatch(r"([0-9]{4} [JSUN])([0-9]+)", provisional)):
        provisional = " ".join(moon.groups())
    if re.fullmatch(r" {4}[CPDXAIS]", head) and tail:
        return Designation("", provisional, temporary, f"{head[4]}/")
    if not head.strip():
        # Without a comet's letter in column 5, a name such as K20H030 is the observer's own.
        if tail[0] in "ABCDEFGHIJKL" and not tail[-1].isupper():
            return Designation("", "", tail, "")
        return Designation("", provisional, temporary, "")
    if re.fullmatch(r"[ 0]+[0-9]+[PDI]", head):
        fragment = tail if re.fullmatch("[a-z]{1,2}", tail) else ""
        if provisional and tail[0] != "_" and tail[-1].islower():
            fragment = tail[-1]
        number = f"{int(head[:4])}{head[4]}" + (f"-{fragment.upper()}" if fragment else "")
        return Designation(number, provisional, "", "")
    return Designation(_number(head), provisional, "", "")


@functools.lru_cache(maxsize=1024)
def read_designation(*names: str) -> Designation:
    """From one object's names as people write them, the most lasting first.

    Each is told by its form, since files often have a number where a provisional name belongs.
    """
    number = provisional = temporary = prefix = ""
    for name in (" ".join(name.split()) for name in names if name):
        if found := _WRITTEN.fullmatch(name) or _FULL_NAME.fullmatch(name):
            parts = found.groupdict("")
            number = number or parts.get("number", "").lstrip("0")
            if not provisional:
                prefix, provisional = parts["prefix"], parts["provisional"]
        elif re.fullmatch(r"(Jupiter|Saturn|Uranus|Neptune) [0-9]+", name):
            number = number or name
        elif len(name) == 7 and name[-1].isupper() and _provisional(name):
            provisional = provisional or _provisional(name)
        else:
            temporary = temporary or name
    if provisional[:4].isdigit() and re.match(r"1(8|9[01]|92[0-4])\d* [A-Z]{2}", provisional):
        provisional = f"A{provisional[1:]}"
    return Designation(number, provisional, "" if number or provisional else temporary, prefix)


def pack_designation(name: str) -> str:
    """The twelve columns that `unpack_designation` turns into `name`; else its first letters."""
    number, provisional, _, prefix = read_designation(name)
    packed = ""
    if number.isdigit() and int(number) < 620000 + 62**4:
        value = int(number)
        packed = _to_decimal(value, 5) if value < 620000 else "~" + _to_base_62(value - 620000)
    elif comet := re.fullmatch(r"([0-9]{1,4})([PDI])(?:-([A-Z]{1,2}))?", number):
        packed = f"{int(comet[1]):04}{comet[2]}{(comet[3] or '').lower():>7}"
    elif number[:1] in _PLANETS and (moon := re.fullmatch(r"\w+ ([0-9]{1,3})", number)):
        packed = f"{number[0]}{int(moon[1]):03}S"
    elif survey := re.fullmatch(r"([0-9]{4}) ([PT])-([L123])", provisional):
        packed = f"{'':5}{survey[2]}{survey[3]}S{survey[1]}"
    elif parts := re.fullmatch(r"([A12]\d{3}) ([A-Z])([A-HJ-Z]?) ?(\d*)(?:-([A-Z]))?", provisional):
        year, cycle = int(parts[1].replace("A", "1")), int(parts[4] or 0)
        if cycle < 620:
            last = parts[3] or (parts[5] or "0").lower()
            packed = f"{_to_decimal(year, 3)}{parts[2]}{_to_decimal(cycle, 2)}{last}"
        elif parts[3] and 2000 <= year < 2062:
            count = (cycle - 620) * len(_LETTERS) + _LETTERS.index(parts[3])
            packed = f"_{_BASE_62[year - 2000]}{parts[2]}{_to_base_62(count)}"
        packed = packed and f"{prefix[:1]:>5}{packed}"
    return (packed or " " * 5 + re.sub("[^!-~]", "_", name)[:7]).ljust(12)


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


def _is_a_long_name(columns: str) -> bool:
    """Whether an observer's own name runs across columns 5 and 6, where 1-5 hold no number."""
    name = columns[:12].strip()
    if " " in (columns[4:5], columns[5:6]) or " " in name or _PACKED_NUMBER.fullmatch(columns[:5]):
        return False
    if columns[:5] in ("    C", "    P"):  # a new comet's letter, unless it begins a word
        return len(name) == 8 and name[1].islower()
    # A designation that is shifted, or is not packed, is an error and not a new object.
    return not (_provisional(name) or re.match("[0-9]{4}", name))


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
    if not re.fullmatch(r"[A-L][0-9]{2}[A-HJ-Y][0-9A-Za-z][0-9][0A-HJ-Za-z]", packed):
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


def _to_decimal(value: int, width: int) -> str:
    first, rest = divmod(value, 10 ** (width - 1))
    return f"{_BASE_62[first]}{rest:0{width - 1}}"


def _to_base_62(value: int) -> str:
    return "".join(_BASE_62[value // 62**power % 62] for power in (3, 2, 1, 0))


def _base_62(digits: str) -> int:
    return sum(_BASE_62.index(digit) * 62**power for power, digit in enumerate(digits[::-1]))
