import csv
import itertools

import jax
import numpy as np
import pytest

import diffmech as dm
from diffmech import sky
from diffmech.sky._astrometry import offsets
from diffmech.sky._constants import AU_KM, GM, SPEED_OF_LIGHT

MAS = np.radians(1 / 3.6e6)


def test_the_lagrangian_gives_newtons_law_and_the_schwarzschild_term():
    ephemeris = sky.Ephemeris.load(0, 10)
    bodies = np.asarray(ephemeris.positions(5.0))
    r, v, mu = np.array([0.05, 0.02, -0.01]), np.array([0.02, 0.08, 0.03]), GM[0]
    apart = bodies - (bodies[0] + r)
    newton = (GM / np.linalg.norm(apart, axis=1) ** 3) @ apart
    d = np.linalg.norm(r)
    einstein = mu / (SPEED_OF_LIGHT**2 * d**3) * ((4 * mu / d - v @ v) * r + 4 * (r @ v) * v)
    found = sky.small_body.acceleration(5.0, bodies[0] + r, v, ephemeris) - newton
    # What is left is of the order of the Sun's own speed over the body's.
    assert np.linalg.norm(found - einstein) < 1e-3 * np.linalg.norm(einstein)


@pytest.mark.parametrize("distance", [0.3, 100.0])
def test_light_time_reaches_back_past_an_arc_of_one_hour(distance):
    ephemeris = sky.Ephemeris.load(-1, 1)
    state = np.array([distance, 0, 0, 0, np.sqrt(GM[0] / distance), 0])
    ts, observers = np.linspace(0, 1 / 24, 3), np.tile([0.0, 1.0, 0.1], (3, 1))
    seen = jax.jit(sky.sight_lines)(ephemeris, state, 0.0, ts, observers)
    left = ts - np.linalg.norm(seen, axis=1) / SPEED_OF_LIGHT
    path = dm.integrate(sky.small_body, state[:3], state[3:], left, ephemeris, t0=0.0)
    np.testing.assert_allclose(seen + observers, path.q, rtol=0, atol=2e-11)


def test_residuals_wrap_round_zero_hours():
    ra, dec = np.radians([0.0001, 60.0])
    line = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    found = np.degrees(offsets(np.radians(359.9999), dec, line)) * 3600
    np.testing.assert_allclose(found, [-0.72 * 0.5, 0], atol=1e-8)


def test_wikipedia_drifts_from_jpl_only_by_the_pull_of_the_asteroids(shared_data):
    jpl = np.loadtxt(
        shared_data / "reference/states/274301_Wikipedia.csv", delimiter=",", skiprows=1
    )
    tdb = jpl[[0, -1], 1] - sky.J2000
    path = dm.integrate(sky.small_body, jpl[0, 2:5], jpl[0, 5:], tdb, sky.Ephemeris.load(*tdb))
    assert np.linalg.norm(path.q[-1] - jpl[-1, 2:5]) * AU_KM == pytest.approx(
        443, abs=5
    )  # ASSIST's


def test_sky_positions_match_horizons(shared_data):
    folder = shared_data / "reference/horizons"
    with open(folder / "states.csv") as states, open(folder / "ephemeris.csv") as places:
        starts = {row[0]: np.array(row[1:], float) for row in list(csv.reader(states))[1:]}
        rows = sorted(csv.DictReader(places), key=lambda row: row["targetname"])
    medians = []
    for name, group in itertools.groupby(rows, lambda row: row["targetname"]):
        group = list(group)
        mjd, ra, dec = np.array([[r["mjd_utc"], r["RA"], r["DEC"]] for r in group], float).T
        tdb, epoch = sky.utc_to_tdb(2400000.5, mjd), starts[name][0] + 2400000.5 - sky.J2000
        observers = sky.observer_positions([r["observatory_code"] for r in group], 2400000.5, mjd)
        ephemeris = sky.Ephemeris.load(min(tdb.min(), epoch), max(tdb.max(), epoch), epoch)
        lines = jax.jit(sky.sight_lines)(ephemeris, starts[name][1:], 0.0, tdb - epoch, observers)
        misses = np.linalg.norm(offsets(np.radians(ra), np.radians(dec), lines), axis=1)
        medians.append(np.median(misses) / MAS)
    assert len(medians) == 13
    assert np.median(medians) < 2
