"""However a line of data is damaged, and wherever it stands, it is read, set aside or refused."""

import json
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from diffmech import InputError
from diffmech.determination import Orbit
from diffmech.io import read_measurements, read_observations, stream_orbits

DAYS = (11, 12, 13, 14, 15, 16)
TITLES = (
    "",
    "Astrometry of 2024 AB1, 0.5-m f/6.8 reflector, 2024 Jan. 11.3 to 14.4\n",
    "Received: from a.example (192.0.2.1)\nDate: Thu, 4 Mar 2021 01:02:03 +0100\n\nRUN 2\n\n",
    "Site: 149.0661 E, 31.2733 S, 1149 m\nHD 164922, V = 6.99, M = 0.874\nH 15.5 G 0.15\n",
)
FOOTERS = ("", "\n-- \nThe observatory, +00 123 456\n")


class Count(NamedTuple):
    read: int
    set_aside: int


def observations(path):
    found = read_observations(path)
    read = sum(len(x) + len(x.radar) for x in found)
    return Count(read, sum(len(x.set_aside) for x in found))


def orbits(path):
    read = [isinstance(x, Orbit) for x in stream_orbits(path)]
    return Count(sum(read), read.count(False))


def measurements(path):
    return Count(len(read_measurements(path).times), 0)


class Format(NamedTuple):
    count: Callable[[str], Count]
    row: str
    """With `@` for the day."""
    head: str = ""
    tail: str = ""
    between: str = ""

    def rows(self):
        ends = [self.between] * (len(DAYS) - 1) + [""]
        return [self.row.replace("@", str(x)) + end for x, end in zip(DAYS, ends, strict=True)]


OBS80 = "     K24A01B  C2024 01 @.34707 13 57 33.13 -09 12 14.3          19.5 GV     413"
RWO = (
    " 2024AB1      O C   2024 01 @.34707       1.000E-05 13 57 33.130  1.481E-01    1.000 F    "
    "0.000   -0.360 -09 12 14.30  1.000E-01    1.000 F    0.000    0.983 19.5 G  0.70   0.16   V "
    "413      0.21 1 1"
)
RWO_RADAR = (
    " 2024AB1      R c   2024 01 @ 06:30:00  26884915.59373   3.74741   3.74741 F     0.00000    "
    "-0.59238    -14  -14        0.18  1"
)
RWO_HEAD = "version =   3\nerrmod  = 'vfcc17'\nRMSast  =   3.49077E-01\nEND_OF_HEADER\n! Object\n"
ADES = {
    "provID": "2024 AB1",
    "obsTime": "2024-01-@T08:19:46.8Z",
    "ra": "209.38804",
    "dec": "-9.20397",
    "stn": "413",
}
XML = "<optical>" + "".join(f"<{k}>{x}</{k}>" for k, x in ADES.items()) + "</optical>"
JPL = ["99942", "2013-01-@ 08:00:00", "96551.25", "0.5", "us", "8560", "-14", "-14", "C"]
JPL_FIELDS = json.dumps(["des", "epoch", "value", "sigma", "units", "freq", "rcvr", "xmit", "bp"])
PAGE_HEAD = (
    "<html><h1>C/2024 A9</h1><table><tr><td>perihelion date</td><td>2024-06-05.71615</td></tr>"
    "</table>\n<table><tr><th>Date (UT)</th><th>RA</th><th>Dec</th><th>Location</th></tr>\n"
)
PAGE_ROW = "<tr><td>2024 01 @.34707</td><td>13 57 33.13</td><td>-09 12 14.3</td><td>413</td></tr>"
PLANET = (
    "K20A@B 15.50  0.15 K205V 162.68631   73.73161   80.28698   10.58862  0.0775571  0.21406009"
    "   2.7676569"
)
COMET = (
    "    CK20F@0  2020 07  3.6772  0.294656  1.000191   37.2768   61.0109  128.9373  20200723"
    "  12.0  4.0  C/2020 F@ (Somebody)"
)
RECORD = {"object": "n@", "epoch_jd_tdb": 2459000.5, "state": [-0.7, -2.1, -0.6, 0.01, 0.0, 0.0]}
ELEMENTS = {"q": "1.123456", "e": "0.234567", "i": "10.12345", "node": "30.12345"}
ELEMENTS |= {"peri": "17.12345", "tp": "24590@.51234"}
LABELLED = [{"label": k, "value": x} for k, x in ELEMENTS.items()]
SBDB = {"object": {"des": "1@"}, "orbit": {"epoch": "2459000.5", "elements": LABELLED}}


def table(delimiter, **more):
    row = ADES | more
    return Format(observations, delimiter.join(row.values()), delimiter.join(row) + "\n")


FORMATS = {
    "80 columns": Format(observations, OBS80),
    "a submission": Format(observations, OBS80, "COD 413\nTEL 0.5-m f/6.8 reflector\n"),
    "rwo": Format(observations, RWO, RWO_HEAD),
    "rwo's radar": Format(observations, RWO_RADAR, RWO_HEAD),
    "PSV": table(" | ", remarks="thin cloud"),
    "CSV": table(","),
    "tabs": table("\t"),
    "CSV with residuals": table(",", orbProd="X", resRA="0.1"),
    "XML": Format(observations, XML, "<ades>\n", "</ades>\n"),
    "the MPC's JSON": Format(observations, json.dumps(ADES), '[{"ADES_DF": [\n', "]}]\n", ","),
    "80 columns in JSON": Format(observations, json.dumps({"obs80": OBS80}), "[\n", "]\n", ","),
    "a page's table": Format(observations, PAGE_ROW, PAGE_HEAD, "</table><p>Home</p></html>\n"),
    "a page's text": Format(observations, OBS80, "<html><pre>\n", "</pre><p>Home</p></html>\n"),
    "JPL's radar": Format(observations, "\t".join(JPL)),
    "JPL's JSON": Format(
        observations, json.dumps(JPL), f'{{"fields": {JPL_FIELDS}, "data": [\n', "]}\n", ","
    ),
    "minor planets": Format(orbits, PLANET),
    "comets": Format(orbits, COMET),
    "orbit records": Format(orbits, json.dumps(RECORD)),
    "SBDB": Format(orbits, json.dumps(SBDB)),
    "velocities": Format(measurements, "24590@.61668,-49.8,3.0", "bjd,rv (m/s),rv_err\n"),
    "unnamed velocities": Format(measurements, "24590@.61668 -49.8 3.0"),
    "positions": Format(measurements, "590@.6 512.5 2.5 48.25 0.5", "mjd sep e_sep pa e_pa\n"),
}
FOREIGN = [x.rows()[0].replace("11", "10", 1) for x in FORMATS.values()]


def digits(text):
    return sum(map(str.isdigit, text))


@st.composite
def damaged(draw, line):
    """What is left keeps half of the digits and a decimal: a name alone would make a title."""
    start, end = sorted(draw(st.integers(0, len(line))) for _ in range(2))
    junk = draw(st.sampled_from([*"x O?*<>,;|.-\t\"'{[", "n/a", "missing value", " " * 7]))
    delimiter = draw(st.sampled_from([" ", "\t", ",", ";", " | "]))
    ways = [
        line[:end],
        line[start:],
        line[:start] + line[end:],
        line[:start] + junk + line[start:],
        line[:start] + junk + line[start + 1 :],
        line[:start] + junk + line[end:],
        junk + line,
        line.strip(),
        delimiter.join(re.split(r"[\s,|]+", line.strip())),
        re.sub("<[^>]*>", delimiter, line),
        draw(st.sampled_from(FOREIGN)),
    ]
    result = draw(st.sampled_from(ways))
    assume(2 * digits(result) >= min(digits(line), 20) and re.search(r"\d\.\d", result))
    return result


def check(kind, data, write):
    layout = FORMATS[kind]
    rows, place = layout.rows(), data.draw(st.sampled_from([0, 1, len(DAYS) - 1]))
    gap = data.draw(st.sampled_from(["", "\n"]))
    rows[place] = gap + data.draw(damaged(rows[place])) + gap
    head, tail = layout.head, layout.tail
    match data.draw(st.sampled_from(["in place", "in place", "outside"])):
        case "outside" if place == 0 and layout.count is not measurements:
            head = rows.pop(0) + "\n" + head
        case "outside" if place == len(DAYS) - 1:
            tail += data.draw(st.sampled_from(["", "--\n"])) + rows.pop() + "\n"
    title, footer = data.draw(st.sampled_from(TITLES)), data.draw(st.sampled_from(FOOTERS))
    text = title + head + "\n".join(rows) + "\n" + tail + footer
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            count = layout.count(write(text))
    except InputError:
        assert layout.count is not orbits, f"one orbit blocks the catalogue:\n{text}"
        return
    assert sum(count) >= len(DAYS), text
    assert count.read >= len(DAYS) - 1, text


def examples(count):
    return settings(
        max_examples=count,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.parametrize("kind", FORMATS)
@examples(15)
@given(data=st.data())
def test_a_damaged_line_is_accounted_for(kind, data, write):
    check(kind, data, write)


@pytest.mark.rare
@pytest.mark.parametrize("kind", FORMATS)
@examples(1000)
@given(data=st.data())
def test_many_damaged_lines_are_accounted_for(kind, data, write):
    check(kind, data, write)


@pytest.mark.parametrize("kind", FORMATS)
def test_titles_and_footers_are_not_data(kind, write):
    layout = FORMATS[kind]
    for title, footer in zip(TITLES, 2 * FOOTERS, strict=True):
        text = title + layout.head + "\n".join(layout.rows()) + "\n" + layout.tail + footer
        assert layout.count(write(text)) == (len(DAYS), 0)


@pytest.mark.parametrize("kind", FORMATS)
def test_two_lines_that_run_together_are_not_read_as_one(kind, write):
    layout = FORMATS[kind]
    for place in range(len(DAYS) - 1):
        rows = layout.rows()
        rows[place] += rows.pop(place + 1)
        try:
            count = layout.count(write(layout.head + "\n".join(rows) + "\n" + layout.tail))
        except InputError:
            continue
        assert count.read == len(DAYS) or count.set_aside


@pytest.mark.parametrize("records", [4, 40])  # of which the parser is spared the longer run
def test_two_records_of_xml_that_have_merged_are_refused(write, records):
    text = "\n".join([XML.replace("@", "11")] * records).replace("</optical>\n<optical>", "\n", 1)
    with pytest.raises(InputError, match="line 1: the record has two times"):
        read_observations(write(f"<ades>{text}</ades>"))


@pytest.mark.parametrize("kind", ["CSV", "tabs", "JPL's radar", "velocities"])
def test_a_spreadsheets_error_in_the_first_cell_is_no_comment(kind, write):
    layout = FORMATS[kind]
    rows = layout.rows()
    rows[0] = re.sub(r"^[^,\t]*", "#N/A", rows[0])
    try:
        assert layout.count(write(layout.head + "\n".join(rows))).read == len(DAYS)
    except InputError:
        assert layout.count is measurements  # where it stands for the time, and not for a name


def test_every_reply_in_a_list_is_read(write):
    replies = [{"OBS80": row} for row in FORMATS["80 columns"].rows()]
    assert observations(write(json.dumps([*replies, 200]))) == (len(DAYS), 0)


@pytest.mark.parametrize("lost", [None, "", "unknown"])
def test_a_row_of_json_without_its_record_is_refused(write, lost):
    rows = [{"obs80": x} for x in [*FORMATS["80 columns"].rows(), lost]]
    with pytest.raises(InputError, match=f"line {len(DAYS) + 1}"):
        read_observations(write(json.dumps(rows)))


def test_a_page_is_read_beyond_its_largest_table(write):
    layout = FORMATS["a page's table"]
    *rows, last = layout.rows()
    second = "</table><table><tr><th>Date</th><th>RA</th><th>Dec</th><th>Site</th></tr>" + last
    assert observations(write(layout.head, *rows, second, layout.tail)) == (len(DAYS), 0)


def test_another_table_of_numbers_on_a_page_is_set_aside(write):
    layout = FORMATS["a page's table"]
    elements = "<table><tr><th>q<th>e<th>i<tr><td>2.3002883<td>1.0000000<td>62.52917</table>"
    assert observations(write(layout.head, *layout.rows(), "</table>", elements)) == (len(DAYS), 1)


def test_the_ephemeris_below_a_circulars_records_is_set_aside(read):
    ephemeris = "2024 01 21    13 59 51.4 -09 42 45   1.2012  1.7845    91.2    33.4    19.6"
    found = read("Observations:", *FORMATS["80 columns"].rows(), "", "Ephemeris:", ephemeris)
    assert (len(found), [x.line for x in found.set_aside]) == (len(DAYS), [len(DAYS) + 4])
    assert "looks like data" in found.set_aside[0].reason
