import csv

import numpy as np
import optax
import pytest

from diffmech.determination import fit_orbit
from diffmech.io import read_observations
from diffmech.sky._constants import AU_KM


def jpl_state(shared_data, file, name, near):
    with open(shared_data / "reference/states" / file) as lines:
        rows = np.array([row[1:] for row in csv.reader(lines) if row[0] == name], float)
    row = rows[np.abs(rows[:, 0] - near).argmin()]
    return row[0], row[1:]


def sigmas_apart(orbit, state):
    miss = orbit.state - state
    return np.sqrt(miss @ np.linalg.solve(orbit.covariance, miss))


@pytest.fixture(scope="module")
def wikipedia(shared_data):
    (observations,) = read_observations(shared_data / "astrometry/obs80/274301_Wikipedia.obs")
    epoch, state = jpl_state(shared_data, "274301_Wikipedia.csv", "274301", 2455411.5)
    return fit_orbit(observations, epoch_jd_tdb=epoch), state


def test_wikipedia_lies_within_300_km_of_jpl(wikipedia):
    fit, jpl = wikipedia
    assert (fit.status, len(fit.used)) == ("ok", 356)
    assert fit.used.sum() > 350
    assert fit.rms_arcsec < 0.6
    assert np.linalg.norm(fit.orbit.state[:3] - jpl[:3]) * AU_KM < 300


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_reaches_the_minimum_of_levenberg_marquardt(wikipedia, optimizer):
    fit, _ = wikipedia
    other = fit_orbit(fit.observations, epoch_jd_tdb=fit.orbit.epoch_jd_tdb, optimizer=optimizer)
    assert other.status == "ok"
    assert sigmas_apart(fit.orbit, other.orbit.state) < 0.1


def test_2023_dw_agrees_with_jpl_within_its_covariance(shared_data):
    (observations,) = read_observations(shared_data / "astrometry/obs80/2023DW.obs")
    epoch, jpl = jpl_state(shared_data, "neos.csv", "2023DW", 2460012.0)
    fit = fit_orbit(observations, epoch_jd_tdb=epoch)
    assert fit.status == "ok"
    assert sigmas_apart(fit.orbit, jpl) < 3
