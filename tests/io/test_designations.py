import pytest

from diffmech._errors import InputError
from diffmech.io._designations import (
    object_names,
    pack_designation,
    read_designation,
    unpack_designation,
)


@pytest.mark.parametrize(
    ("packed", "name"),
    [
        ("00433       ", "433"),
        ("  433       ", "433"),
        ("R4301K08Q24H", "274301"),
        ("z9999       ", "619999"),
        ("~0000       ", "620000"),
        ("~AZaz       ", "3140113"),
        ("     K23D00W", "2023 DW"),
        ("     J98SA8Q", "1998 SQ108"),
        ("     K07Tf8A", "2007 TA418"),
        ("     I98P00A", "A898 PA"),
        ("     _OA004S", "2024 AB631"),
        ("     _FB000E", "2015 BP620"),
        ("     PLS2040", "2040 P-L"),
        ("     T3S4101", "4101 T-3"),
        ("    CK20H030", "C/2020 H3"),
        ("    CE02D010", "C/1402 D1"),
        ("     C12A340", "C12A340"),
        ("    CK88AA30", "C/2088 A103"),
        ("    DJ93F02b", "D/1993 F2-B"),
        ("    PK10A02B", "P/2010 AB2"),
        ("    AK17U010", "A/2017 U1"),
        ("0001P       ", "1P"),
        ("0001PJ82U010", "1P"),
        ("0073P      b", "73P-B"),
        ("0073P     aa", "73P-AA"),
        ("0073PJ95S01c", "73P-C"),
        ("0003IK25N010", "3I"),
        ("J013S       ", "Jupiter 13"),
        ("    SK19S220", "S/2019 S 22"),
        ("     A11pl3Z", "A11pl3Z"),
        ("     K20H030", "K20H030"),
        ("     ab12   ", "ab12"),
        ("    Cmine   ", "mine"),
        ("    CABC1234", "ABC1234"),
        *((name.rjust(12), name) for name in ("Trial001", "Comet001", "SAMPLE01", "ZTF0a1b2c3")),
        *((name.ljust(12), name) for name in ("Trial001", "Twelve_chars")),
    ],
)
def test_unpacking(packed, name):
    assert unpack_designation(packed).name == name


@pytest.mark.parametrize(
    "packed",
    [
        *(" " * 12, "    C       ", "0O433       ", "2023 DW     ", "2023DW      "),
        *("    K23D00W ", "R43O1K08Q24H"),
    ],
)
def test_malformed_designations_are_refused(packed):
    with pytest.raises(InputError, match="columns 1-"):
        unpack_designation(packed)


@pytest.mark.parametrize(
    ("packed", "names"),
    [
        (["     K01A01A", "12345K01A01A", "12345K05B02B", "     K05B02B"], ["12345"] * 4),
        (["     K01A01A", "     K05B02B"], ["2001 AA1", "2005 BB2"]),
        (["    CK25N010", "0003IK25N010"], ["3I"] * 2),
        (["    CK20H030", "    PK20H030"], ["C/2020 H3"] * 2),
        (["12345mine   ", "     mine   "], ["12345", "mine"]),
        (["00001K01A01A", "00002K01A01A", "     K01A01A"], ["1", "2", None]),
    ],
)
def test_designations_are_tied_together(packed, names):
    designations = [unpack_designation(columns) for columns in packed]
    found = object_names(designations)
    assert [found[designation] for designation in designations] == names


@pytest.mark.parametrize(
    "name",
    [
        *("433", "274301", "620000", "3140113", "1P", "73P-B", "3I", "2023 DW", "2007 TA418"),
        *("A904 OA", "2025 AB620", "2040 P-L", "C/2020 H3", "P/1994 P1-B", "P/2019 LD2", "P10abcd"),
    ],
)
def test_packing_is_undone_by_unpacking(name):
    assert unpack_designation(pack_designation(name)).name == name


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("99942 Apophis (2004 MN4)", "99942"),
        ("(433) Eros", "433"),
        ("(2004 MN4)", "2004 MN4"),
        ("1P/Halley", "1P"),
        ("C/1995 O1 (Hale-Bopp)", "C/1995 O1"),
        ("2023  DW", "2023 DW"),
        ("my rock", "my rock"),
    ],
)
def test_names_as_people_write_them(written, name):
    assert read_designation(written).name == name
