import dataclasses

import numpy as np
import pytest

import diffmech as dm
from diffmech.determination import fit_orbit, gauss_orbits
from diffmech.io import orbit_record
from diffmech.orbits import Cometary, Delaunay, Equinoctial, Keplerian

MAIN_BELT = Keplerian(2.6, 0.15, 0.2, 4.0, 5.5, 0.9)  # at opposition near the epoch


def nights(*days):
    return (np.array(days)[:, None] + [0.0, 0.02, 0.04]).ravel()


def mahalanobis(orbit, truth):
    miss = orbit.state - truth
    return np.sqrt(miss @ np.linalg.solve(orbit.covariance, miss))


def test_three_exact_observations_give_back_the_orbit(observe):
    observations, truth, epoch = observe(MAIN_BELT, [-12, -69.184 / 86400, 20], noise_arcsec=0)
    best = min(
        gauss_orbits(observations[[2, 0, 1]]), key=lambda orbit: np.abs(orbit.state - truth).max()
    )
    assert best.epoch_jd_tdb == pytest.approx(epoch, abs=1e-6)
    # The planets' pull, which the method leaves out, is a few parts in 10,000 of the Sun's.
    np.testing.assert_allclose(best.state[:3], truth[:3], atol=2e-3)
    np.testing.assert_allclose(best.state[3:], truth[3:], atol=1e-5)


def test_both_roots_are_found_at_a_small_elongation_and_neither_is_trusted(observe):
    far_side = Keplerian(1.6, 0.2, 0.3, 1.0, 0.5, 0.6)
    observations, truth, _ = observe(far_side, [-8, 0, 8], noise_arcsec=0)
    misses = sorted(np.linalg.norm(o.state[:3] - truth[:3]) for o in gauss_orbits(observations))
    assert misses[0] < 0.01 < 0.2 < misses[-1]
    assert fit_orbit(observations).status == "poorly_constrained"


@pytest.mark.parametrize(
    ("elements", "days"),
    [
        (MAIN_BELT, nights(-5, -2, 1, 3, 6)),
        (MAIN_BELT, nights(-30, -29, 0, 36, 37)),
        (MAIN_BELT, nights(-3000, -900, -20, 0, 25, 470, 2400)),
        (Keplerian(0.65, 0.3, 0.3, 1.0, 2.0, 0.5), nights(0, 4, 9, 15, 200, 900)),
        (Keplerian(44.0, 0.1, 0.1, 4.0, 5.5, 0.9), nights(-380, -340, -30, 0, 30, 350, 730)),
        (Cometary(1.5, 1.0, 2.4, 4.0, 0.3, 40.0), nights(-20, -10, 0, 20, 50, 90)),
        (Cometary(1.4, 6.0, 3.0, 5.6, 2.2, 100.0), nights(-10, -5, 0, 8, 20, 40)),
    ],
    ids=["11 days", "67 days", "15 years", "inner", "distant", "parabola", "interstellar"],
)
def test_the_truth_is_within_the_covariance(observe, elements, days):
    observations, truth, epoch = observe(elements, days)
    fit = fit_orbit(observations, epoch_jd_tdb=epoch)
    assert fit.status != "failed"
    assert fit.status == "ok" or np.ptp(days) < 12
    assert fit.used.all()
    assert fit.rms_arcsec < 0.4
    assert mahalanobis(fit.orbit, truth) < 4


def test_blunders_are_rejected_even_at_the_ends_of_the_arc(observe):
    observations, truth, epoch = observe(MAIN_BELT, nights(-25, -12, 0, 9, 20, 30, 430, 460))
    blunders, dec = [0, 8, 17, 23], observations.dec.copy()
    dec[blunders] += np.radians([1.0, 10 / 3600, -0.1, 1 / 60])
    fit = fit_orbit(dataclasses.replace(observations, dec=dec), epoch_jd_tdb=epoch)
    assert fit.status == "ok"
    assert np.flatnonzero(~fit.used).tolist() == blunders
    assert np.degrees(fit.residuals[0, 1]) == pytest.approx(1.0, abs=1e-3)
    assert mahalanobis(fit.orbit, truth) < 4


@pytest.mark.parametrize("days", [np.linspace(0, 10 / 1440, 11), nights(0, 1, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_a_very_short_arc_is_never_ok(observe, days, seed):
    fit = fit_orbit(observe(MAIN_BELT, days, seed=seed)[0])
    assert fit.status != "ok"
    assert orbit_record(fit)["message"]


def test_two_objects_under_one_name_fail(observe):
    observations = observe(MAIN_BELT, nights(-20, -10, 0, 10, 700, 710, 720, 730))[0]
    other = observe(Keplerian(3.0, 0.1, 0.3, 1.0, 2.0, 3.0), observations.tdb - 7455.5)[0]
    late = np.arange(24) >= 12
    ra, dec = np.where(late, [other.ra, other.dec], [observations.ra, observations.dec])
    fit = fit_orbit(dataclasses.replace(observations, ra=ra, dec=dec))
    assert (fit.status, fit.orbit) == ("failed", None)
    assert "one object" in fit.message


@pytest.mark.parametrize(
    "elements",
    [
        Cometary,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (Keplerian, Equinoctial, Delaunay)),
    ],
)
def test_any_set_of_elements_reaches_the_same_orbit(observe, elements):
    observations = observe(MAIN_BELT, nights(-30, 0, 30, 450))[0]
    plain, found = (
        fit_orbit(observations[::-1]).orbit,
        fit_orbit(observations, elements=elements).orbit,
    )
    assert mahalanobis(plain, found.state) < 0.01
    np.testing.assert_allclose(found.covariance, plain.covariance, rtol=1e-3)


def test_published_elements_and_sigmas_match_a_cloud_of_clones(observe):
    observations, _, epoch = observe(MAIN_BELT, nights(-30, 0, 30, 450), noise_arcsec=0)
    fit = fit_orbit(observations, epoch_jd_tdb=epoch)
    record = orbit_record(fit)
    expected = [2.6, 0.15, *np.degrees([0.2, 4.0, 5.5, 0.9]), 2.6 * 0.85]
    expected.append(epoch - 0.9 * np.sqrt(2.6**3 / dm.sky.GM_SUN))
    np.testing.assert_allclose(list(record["elements"].values()), expected, rtol=1e-7)
    root = np.linalg.cholesky(fit.orbit.covariance)
    clones = [dataclasses.replace(fit.orbit, state=fit.orbit.state + step) for step in root.T]
    shifted = [orbit_record(dataclasses.replace(fit, orbit=x))["elements"] for x in clones]
    for name, sigma in record["element_sigmas"].items():
        spread = np.linalg.norm([x[name] - record["elements"][name] for x in shifted])
        assert sigma == pytest.approx(spread, rel=1e-2)
