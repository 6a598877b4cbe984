"""Picking objects from a file of orbits, by their names in any of the usual spellings."""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..._errors import InputError
from .._designations import pack_designation, read_designation, unpack_designation

_PROVISIONAL = re.compile(
    r"(?i)(?<![a-z0-9])(?:[CPDXAI][/ ]?)?(?:([A12]\d{3}) ?([A-Z]{1,2}) ?(\d*)(?:-([A-Z]{1,2}))?"
    r"|(\d{4}) ?(P-L|T-[123]))(?![a-z0-9])"
)
_NUMBER = re.compile(r"(?i)\(?0*([1-9]\d*)(?:([PDI])(-[A-Z]{1,2})?)?(?:\)|(?=[ /(])|$)")
_FRAGMENT = re.compile(r"-[A-Z]{1,2}$")  # as in 73P/Schwassmann-Wachmann 3-B
_PACKED_NUMBER = re.compile(r"[A-Za-z]\d{4}|~[0-9A-Za-z]{4}")
_PACKED = re.compile(r"([CPDXAI]?)([I-L]\d\d[A-Z]\w\d\w|_\w{6}|(?:PL|T[123])S\d{4})")
_KEPT_FIRST, _KEPT = 2_000, 20_000  # names, among which to look for near ones
_SUGGESTED = 3


class Identity(NamedTuple):
    """What an object's names say of it; a part that they do not give is empty."""

    number: str
    provisional: frozenset[str]
    words: str
    """A proper name or an observer's own, in its own letter case and with no punctuation."""

    @property
    def is_bare(self) -> bool:
        """Whether it has words alone."""
        return not (self.number or self.provisional)

    def is_same(self, other: "Identity") -> bool:
        """By the most lasting part that both have, since many comets share a name."""
        if self.number and other.number:
            return self.number == other.number
        if self.provisional and other.provisional:
            return bool(self.provisional & other.provisional)
        if not (self.is_bare or other.is_bare):
            return False
        return bool(self.words) and self.words.casefold() == other.words.casefold()


def identity_of(*names: str) -> Identity:
    """From all that one object is called."""
    number, provisional, words = "", set(), ""
    for given in names:
        name = " ".join(_unpacked(given.strip()).replace("_", " ").split())
        for found in _PROVISIONAL.finditer(name):
            year, letters, cycle, fragment, serial, survey = (x.upper() for x in found.groups(""))
            spelt = f"{year} {letters}{cycle}" + f"-{fragment}" * bool(fragment)
            provisional.add(f"{serial} {survey}" if survey else read_designation(spelt).provisional)
        name = _PROVISIONAL.sub(" ", name).strip()
        if numbered := _NUMBER.match(name):
            digits, kind, fragment = (x.upper() for x in numbered.groups(""))
            name = name[numbered.end() :]
            if kind and not fragment and (last := _FRAGMENT.search(name)):
                fragment = last[0]
            number = number or digits + kind + fragment
        words = words or re.sub(r"[\W_]", "", _without_accents(name))
    return Identity(number, frozenset(provisional), words)


class Selection:
    """The objects that are asked for. It notes what it is shown, so as to say what was missing."""

    def __init__(self, names: Iterable[str]) -> None:
        self._wanted = {name: identity_of(name) for name in names}
        if blank := [name for name, identity in self._wanted.items() if not any(identity)]:
            raise InputError(f"{blank[0]!r} names no object: give a number, name or designation")
        clues = {clue for identity in self._wanted.values() for clue in _clues(identity)}
        self._clues = re.compile("|".join(sorted(clues)))
        self._found: dict[str, dict[Identity, str]] = {name: {} for name in self._wanted}
        self._seen: list[Sequence[str]] = []

    @property
    def has_seen_any(self) -> bool:
        return bool(self._seen)

    def takes(self, *names: str) -> bool:
        """Whether the entry with these names is wanted. Most are turned down at a glance."""
        is_near = self._clues.search(_without_accents("|".join(names)).lower()) is not None
        if len(self._seen) < (_KEPT if is_near else _KEPT_FIRST):
            self._seen.append(names)
        if not is_near:
            return False
        own = identity_of(*names)
        matching = [name for name, wanted in self._wanted.items() if wanted.is_same(own)]
        for name in matching:
            self._found[name].setdefault(own, _label(names))
        return bool(matching)

    def is_meant(self, name: str) -> bool:
        """Of an entry that was taken. Observers' own names may differ in nothing but their case."""
        own = identity_of(name)
        rivals = [x for x in self._wanted.values() if x.is_bare and x.is_same(own)]
        in_the_file = {x for found in self._found.values() for x in found}
        return not (own.is_bare and rivals and own not in rivals and in_the_file >= set(rivals))

    def require_found(self, source: str) -> None:
        """Once the whole file has been shown: each name must have meant exactly one object."""
        for name, found in self._found.items():
            if not found:
                raise InputError(f"{source} has no orbit of {name!r}: {self._remedy(name)}")
            wanted, known = self._wanted[name], [x for x in found if not x.is_bare]
            has_twins = len(found) - len(known) > 1 and wanted not in found
            if wanted.is_bare and (has_twins or not all(known[0].is_same(x) for x in known)):
                meant = ", ".join(list(found.values())[: _SUGGESTED + 2])
                raise InputError(
                    f"{name!r} names several objects in {source}, such as {meant}: give a number "
                    "or a designation"
                )

    def _remedy(self, name: str) -> str:
        labels: dict[str, str] = {}
        for names in self._seen:
            own, label = identity_of(*names), _label(names)
            labels |= {x.casefold(): label for x in (own.number, *own.provisional, own.words) if x}
        wanted = self._wanted[name]
        asked = wanted.number or min(wanted.provisional, default=wanted.words)
        near = difflib.get_close_matches(asked.casefold(), labels, _SUGGESTED)
        if near:
            return f"did you mean {' or '.join(dict.fromkeys(labels[x] for x in near))}?"
        first = list(dict.fromkeys(labels.values()))[:_SUGGESTED]
        if not first:
            return "its orbits have no names, so ask for no object"
        return f"name it as the file does, which starts with {', '.join(first)}"


def _clues(identity: Identity) -> list[str]:
    """Patterns, of which one is in any lower-case spelling of the object's names."""
    clues = []
    if identity.number:
        digits = re.split(r"\D", identity.number)[0]
        clues += [
            rf"(?<![a-z0-9])0*{digits}(?!\d)",
            re.escape(pack_designation(digits).strip().lower()),
        ]
    for provisional in identity.provisional:
        year, letters = provisional.lower().split(" ", 1)
        packed = pack_designation(provisional).strip().lower()
        clues += [f"{year[1:]}[ _]*{re.escape(letters[:2])}", re.escape(packed[:4])]
    if identity.words:
        clues.append(r"[\W_]*".join(identity.words.lower()[:3]))
    return clues


def _unpacked(name: str) -> str:
    """The case of a packed name is kept wherever it tells two objects apart."""
    if re.fullmatch(r"[cpdxai]?[i-l]\d\d[a-z]\d\d[a-z0]", name):
        name = name.upper()
    with contextlib.suppress(InputError):
        if _PACKED_NUMBER.fullmatch(name):
            return unpack_designation(name.ljust(12)).name
        if packed := _PACKED.fullmatch(name):
            return unpack_designation(f"{packed[1] or 'A':>5}{packed[2]}").provisional or name
    return name


def _without_accents(text: str) -> str:
    if text.isascii():
        return text
    return "".join(x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))


def _label(names: Sequence[str]) -> str:
    return max((name.strip() for name in reversed(names)), key=len, default="")
