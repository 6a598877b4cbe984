"""Files that a released diffmech wrote, from simulated observations. They are never rewritten."""

import json
from pathlib import Path

import pytest

from diffmech.determination import propagate_clones
from diffmech.io import orbit_record, read_orbits

VERSION_1 = Path(__file__).with_name("stored") / "orbits_v1.jsonl"
DERIVED = ("elements", "element_sigmas")
OF_THE_FIT = {
    "model",
    "n_radar",
    "n_radar_used",
    "n_debiased",
    "n_set_aside",
    "set_aside",
    "linked",
}


def test_orbit_records_of_version_1_open_whole():
    *stored, failed = map(json.loads, VERSION_1.read_text().splitlines())
    with pytest.warns(UserWarning, match=f"no orbit for {failed['object']}"):
        orbits = read_orbits(VERSION_1)
    assert {"nongrav", "cloud", "covariance"} <= {key for record in stored for key in record}
    for orbit, record in zip(orbits, stored, strict=True):
        again = json.loads(json.dumps(orbit_record(orbit)))
        for key in record.keys() - OF_THE_FIT - {"format_version"}:
            assert again[key] == (pytest.approx(record[key]) if key in DERIVED else record[key]), (
                key
            )


@pytest.mark.slow
def test_the_clones_of_a_stored_cloud_are_its_members():
    with pytest.warns(UserWarning, match="no orbit"):
        orbit = read_orbits(VERSION_1)[2]
    clones = propagate_clones(orbit, orbit.epoch_jd_tdb + 1, 6)
    assert sorted(clones.start.tolist()) == sorted(2 * orbit.cloud.tolist())
    assert clones.ok.all()
