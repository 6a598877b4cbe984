"""What mutating good files at random has turned up."""

import json

import pytest

from diffmech import InputError
from diffmech.io import read_measurements, read_observations, read_orbits

ELEMENTS = {"q": 1.1, "e": 0.2, "i": 10, "node": 30, "peri": 17, "tp": "2459000.5"}
SBDB = {"epoch": "2459000.5", "elements": [{"label": k, "value": x} for k, x in ELEMENTS.items()]}
RADAR = "99942\t2013-01-13 08:00:00\t96551.25\t0.5\t{}\t8560\t-14\t-14\tC\n".format


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_measurements, "time,rv (km/s),rv_err\n2455000.5,1e308,1"),
        (read_measurements, "time,east (arcsec),east_err,north,north_err\n2455000.5,1e308,1,1,1"),
        (read_orbits, json.dumps({"orbit": SBDB | {"n_obs_used": 1e400}})),
        (read_orbits, '{"epoch_jd_tdb": 2459000.5, "state": [1e308, 0, 0, 0, 0.01, 0]}'),
        (read_observations, RADAR("us") + RADAR("9" * 5000)),
    ],
    ids=range(5),
)
def test_a_huge_value_is_refused_in_a_few_words(write, read, text):
    with pytest.raises(InputError, match=r"line \d") as refusal:
        read(write(text))
    assert len(str(refusal.value)) < 600
