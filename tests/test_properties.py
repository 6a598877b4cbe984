"""Laws that hold for any input, tried on the same drawn cases every time."""

import contextlib
import datetime
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from diffmech import InputError, io, orbits
from diffmech.io._designations import pack_designation, unpack_designation
from diffmech.sky import format_utc

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
angles = st.floats(-np.pi, np.pi)
eccentricities = st.floats(0, 3) | st.floats(1 - 1e-6, 1 + 1e-6) | st.floats(3, 1e3)
SAMPLE = (Path(__file__).parents[1] / "experiments/sample.obs").read_text().splitlines()


@st.composite
def states(draw, eccentricities=eccentricities):
    """From the conic's polar equation, with `mu` = 1."""
    q, e = 10 ** draw(st.floats(-2, 2)), draw(eccentricities)
    f = draw(st.floats(-0.9, 0.9)) * np.arccos(-1 / max(e, 1))
    turn = Rotation.from_euler("ZXZ", [draw(angles), draw(st.floats(0, 3)), draw(angles)])
    r = q * (1 + e) / (1 + e * np.cos(f)) * np.array([np.cos(f), np.sin(f), 0])
    return turn.apply([r, np.array([-np.sin(f), e + np.cos(f), 0]) / np.sqrt(q * (1 + e))])


def assert_same_state(found, state, tolerance):
    errors = np.linalg.norm(np.array(found) - state, axis=1) / np.linalg.norm(state, axis=1)
    assert errors.max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shapes"),
    [
        (orbits.Cometary, eccentricities),
        (orbits.Equinoctial, eccentricities),
        (orbits.Keplerian, st.floats(0, 0.99) | st.floats(1.01, 100)),
        (orbits.Delaunay, st.floats(0.01, 0.99)),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_elements_give_back_their_state(kind, shapes):
    there_and_back = jax.jit(lambda r, v: kind.from_state(r, v, 1.0).to_state(1.0))

    @seeded
    @given(states(shapes))
    def check(state):
        # Delaunay's H = G cos i holds a small inclination to only half its digits.
        assert_same_state(there_and_back(*state), state, 1e-7 if kind is orbits.Delaunay else 1e-10)

    check()


@seeded
@given(st.floats(0, 0.999) | st.floats(1.001, 100), st.floats(-10, 10))
def test_keplers_equation_is_solved(e, anomaly):
    """The time is got from the anomaly, which needs no solving, on a conic with `|a|` = 1."""
    sin, cos, sign = (np.sin, np.cos, 1) if e < 1 else (np.sinh, np.cosh, -1)
    b, q = np.sqrt(abs((1 - e) * (1 + e))), abs(1 - e)
    r, _ = orbits.propagate([q, 0], [0, b / q], sign * (anomaly - e * sin(anomaly)), 1.0)
    expected = np.array([sign * (cos(anomaly) - e), b * sin(anomaly)])
    assert np.linalg.norm(r - expected) < 1e-13 * (1 + np.linalg.norm(expected)) / min(q, 1) ** 1.5


@seeded
@given(states(), st.floats(-5, 5), st.floats(-5, 5))
def test_two_propagations_are_one(state, first, second):
    unit = np.linalg.norm(state[0]) / np.linalg.norm(state[1]) / 10
    halfway = orbits.propagate(*state, unit * first, 1.0)
    whole = orbits.propagate(*state, unit * (first + second), 1.0)
    assert_same_state(orbits.propagate(*halfway, unit * second, 1.0), np.array(whole), 1e-10)


@seeded
@given(
    st.integers(1, 15_000_000).map(str)
    | st.from_regex(r"20[0-5][0-9] [A-HJ-Y][A-HJ-Z]([1-9][0-9]{0,3})?", fullmatch=True)
    | st.from_regex(r"[CPDX]/19[0-9]{2} [A-HJ-Y][1-9](-[A-Z])?|[1-9][0-9]{0,2}P", fullmatch=True)
    | st.from_regex(r"(Jupiter|Saturn) [1-9][0-9]?|S/20[0-9]{2} [JSUN] [1-9]", fullmatch=True)
)
def test_a_packed_designation_unpacks_to_itself(name):
    assert unpack_designation(pack_designation(name)).name == name


@seeded
@given(
    when=st.datetimes(datetime.datetime(1600, 1, 1), datetime.datetime(2600, 1, 1)),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d %b %Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S"]),
    ra=st.floats(0, 359.9),
    dec=st.floats(-90, 90),
    order=st.permutations(range(5)),
    delimiter=st.sampled_from(",;|\t"),
    case=st.sampled_from([str, str.upper, str.title]),
)
def test_a_row_is_read_as_it_was_written(write, when, spelling, ra, dec, order, delimiter, case):
    numbers = [repr(x).replace(".", "," if delimiter == ";" else ".") for x in (ra, dec)]
    names = [case(x) for x in ("provID", "obsTime", "ra", "dec", "stn")]
    rows = names, ["2021 EZ1", when.strftime(spelling), *numbers, "G96"]
    (found,) = io.read_observations(write(*(delimiter.join(x[i] for i in order) for x in rows)))
    assert format_utc(found.tdb) == [f"{when:%Y-%m-%dT%H:%M:%S}.000"]
    np.testing.assert_allclose(np.degrees([*found.ra, *found.dec]), [ra, dec], atol=1e-13)


@seeded
@given(st.integers(0, 3 * 81 - 2), st.integers(0, 3), st.text("0123456789 .-+,eSs\t#°", max_size=3))
def test_a_damaged_file_is_refused_or_accounts_for_every_record(write, place, cut, put):
    text = "\n".join(SAMPLE[1:4])
    text = text[:place] + put + text[place + cut :]
    with contextlib.suppress(InputError), warnings.catch_warnings(action="error"):
        found = io.read_observations(write(text))
        assert sum(len(x) + len(x.set_aside) for x in found) == 3 - ("#" in put and place % 81 == 0)
        assert all(np.isfinite([x.tdb, x.ra, x.dec]).all() for x in found)
