"""What a notebook shows for a result: a few lines, with the numbers that matter."""

from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import diffmech as dm

ROOT = Path(__file__).parents[1]


def test_observations_and_orbits():
    (seen,) = dm.io.read_observations(ROOT / "experiments/sample.obs")
    assert repr(seen).startswith("Observations of 'SAMPLE': 78 positions from 2019-01-19 to 2023")
    assert "0 positions" in repr(seen[:0])
    (failed,) = dm.determination.fit_orbits([seen[:1]])
    assert repr(failed).startswith("OrbitFit of 'SAMPLE': failed: ")
    with pytest.warns(UserWarning, match="no orbit"):
        orbit = dm.io.read_orbits(ROOT / "tests/io/stored/orbits_v1.jsonl")[0]
    assert f"{orbit.elements.a:.8f} +/- {orbit.element_sigmas.a:.8f} " in repr(orbit)
    with pytest.raises(dm.InputError, match="use fit_orbit"):
        dm.determination.fit_orbits(seen)


def test_fits_alone_in_a_batch_and_while_traced():
    def fit(target):
        found = dm.fit(lambda p, y: 2 * (p["x"] - y), {"x": jnp.zeros(2), "note": "a"}, target)
        assert repr(found).startswith("Fit")
        return found

    lines = repr(fit(jnp.array([1.5, 2.0]))).splitlines()
    assert lines[2].split() == ["x[1]", "2", "+/-", "0.5"]
    batch = jax.vmap(lambda y: dm.fit(lambda x, y: x - y, 0.0, y))(jnp.array([1.0, jnp.nan]))
    assert batch.message.startswith("1 of 2 members failed. Member 1: The residuals")
    assert repr(batch).startswith("Fit(")


def test_paths():
    spring = dm.Lagrangian(lambda t, q, v, _: (v**2 - q**2) / 2)

    def end(q0):
        path = dm.integrate(spring, q0, 0.0, [0, 1, 2.5])
        assert repr(path).startswith("Path")
        return path

    assert repr(end(1.0)).startswith("Path: q of f64[3], t from 0 to 2.5, ")
    assert "Every member reached" in repr(jax.vmap(end)(jnp.ones(2)))
