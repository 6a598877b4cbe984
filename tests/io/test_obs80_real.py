import numpy as np
import pytest
from diffmech.io._obs80 import read_observations

from diffmech._errors import InputError


@pytest.fixture(scope="module")
def files(shared_data):
    paths = [*shared_data.glob("astrometry/obs80/*"), *shared_data.glob("astrometry/radar/*.mpc")]
    return {path: read_observations(path) for path in paths}


def objects_in(files, name):
    return next(objects for path, objects in files.items() if path.name.startswith(name))


def test_every_line_is_accounted_for(files):
    assert len(files) >= 16
    for path, objects in files.items():
        lines = path.read_text().splitlines()
        records = [number for number, text in enumerate(lines, start=1) if len(text) == 80]
        seen = []
        for found in objects:
            paired = np.isin(found.technique, ["S", "V"])
            seen += [*found.line, *(found.line[paired] + 1), *(row.line for row in found.set_aside)]
            assert np.all(np.diff(found.tdb) >= 0)
            assert np.all(np.abs(np.linalg.norm(found.observer, axis=1) - 1) < 0.03)
        assert sorted(seen) == records, path.name


@pytest.mark.parametrize("number", ["1", "433", "3666", "99942", "274301", "454767"])
def test_a_numbered_object_is_one_object(files, number):
    assert [found.object for found in objects_in(files, f"{number}_")] == [number]


def test_negative_hours_keep_distant_objects_on_their_tracks(files):
    objects = objects_in(files, "DES")
    assert len(objects) == 460
    for found in objects:
        step = np.abs(np.angle(np.exp(1j * np.diff(found.ra)))) * np.cos(found.dec[1:])
        parallax_and_motion_at_25_au = np.deg2rad(4.6 + 4.1 * np.diff(found.tdb) / 365.25)
        assert np.all(step < parallax_and_motion_at_25_au), found.object


def test_other_formats_are_told_what_is_expected(shared_data):
    paths = [
        p for kind in ("ades", "csv", "other") for p in shared_data.glob(f"astrometry/{kind}/*")
    ]
    assert paths
    for path in paths:
        with pytest.raises(InputError, match=r"looks like .*80-column format is expected"):
            read_observations(path)
