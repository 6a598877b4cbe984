import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from scipy.optimize import least_squares

import diffmech as dm

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)


def decay(p, y):
    return (p["size"] * jnp.exp(-p["rate"] * T) + p["floor"][0] - y) / 0.05


def scipy_decay():
    residuals = lambda x: (x[2] * np.exp(-x[1] * T) + x[0] - Y) / 0.05
    found = least_squares(residuals, [0, 1, 1], "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return found.x, np.linalg.inv(found.jac.T @ found.jac)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        optax.adam(0.1),
        optax.adam(1e-3),
        optax.lbfgs(),
        optax.sgd(0.5, momentum=0.5),
        optax.chain(optax.clip(1.0), optax.rmsprop(optax.cosine_decay_schedule(0.1, 200))),
    ],
)
def test_every_optimiser_finds_scipys_minimum_and_covariance(optimizer):
    start = {"floor": jnp.zeros(1), "rate": 1, "size": 1.0, "label": "kept"}
    fit = dm.fit(decay, start, Y, optimizer=optimizer)
    x, covariance = scipy_decay()
    assert fit.result == optimistix.RESULTS.successful
    assert fit.params["label"] == "kept"
    found = [fit.params["floor"][0], fit.params["rate"], fit.params["size"]]
    np.testing.assert_allclose(found, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert fit.sigmas["rate"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-5)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1), optax.lbfgs()])
def test_a_badly_scaled_and_correlated_problem(optimizer):
    design = np.vander(1000 + T, 3) * [1e-9, 1.0, 1e12]
    units = np.linalg.norm(design, axis=0)
    fit = dm.fit(lambda x: design @ x - Y, jnp.zeros(3), optimizer=optimizer)
    expected = np.linalg.lstsq(design / units, Y)[0] / units
    assert np.linalg.norm(design @ (fit.params - expected)) < 1e-5


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.1)])
def test_rosenbrocks_valley_with_zero_residuals(optimizer):
    valley = lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[0])
    fit = dm.fit(valley, jnp.array([-1.2, 1.0]), optimizer=optimizer)
    np.testing.assert_allclose(fit.params, 1, atol=1e-9)


def test_a_step_into_nan_is_taken_back():
    assert dm.fit(lambda x: jnp.log(x) + 5, 10.0).params == pytest.approx(np.exp(-5), rel=1e-10)


def test_failures_are_never_called_converged():
    start = {"floor": jnp.zeros(1), "rate": 1, "size": 1.0}
    with pytest.raises(dm.SolveError, match="max_steps ran out"):
        dm.fit(decay, start, Y, max_steps=1)
    with pytest.raises(dm.SolveError, match="NaN or infinite"):
        dm.fit(decay, start, Y * np.nan)
    assert not dm.fit(decay, start, Y, optimizer=optax.sgd(0.0), throw=False).ok


def test_an_undetermined_parameter_has_an_infinite_sigma():
    fit = dm.fit(lambda x: x[0] * x[1] * T + x[2] + Y, jnp.ones(3), throw=False)
    assert fit.result == optimistix.RESULTS.singular
    np.testing.assert_array_equal(jnp.isinf(fit.sigmas), [True, True, False])
    assert fit.params[0] * fit.params[1] == pytest.approx(np.polyfit(T, -Y, 1)[0])
    assert not dm.fit(lambda x: x.sum() - 1, jnp.ones(3), throw=False).ok


@pytest.mark.slow
def test_a_fit_is_differentiable_and_batches():
    def rate(shift):
        fit = dm.fit(
            lambda p: decay(p, Y + shift * T), {"floor": jnp.zeros(1), "rate": 1, "size": 1}
        )
        return jnp.array([fit.params["rate"], fit.sigmas["rate"], fit.chi2])

    h = 1e-3
    far_below, below, middle, above, far_above = jax.vmap(rate)(h * jnp.arange(-2.0, 3))
    slope = (8 * (above - below) - far_above + far_below) / (12 * h)
    np.testing.assert_allclose(jax.jit(jax.jacrev(rate))(0.0), slope, rtol=1e-4)
    curvature = (above - 2 * middle + below) / h**2
    np.testing.assert_allclose(jax.jit(jax.hessian(rate))(0.0), curvature, rtol=2e-2)


def test_parameters_of_a_lagrangian_from_its_motion():
    system = dm.Lagrangian(
        lambda t, q, v, p: (v**2 - p["k"] * q**2) / 2, force=lambda t, q, v, p: -p["drag"] * v
    )
    seen = np.exp(-0.1 * T) * np.cos(2 * T)
    fit = dm.fit(lambda p: dm.integrate(system, 1.0, -0.1, T, p).q - seen, {"k": 3.5, "drag": 0})
    assert (fit.params["k"], fit.params["drag"]) == pytest.approx((4.01, 0.2), rel=1e-9)


def test_residuals_that_allow_only_reverse_mode():
    def residuals(rate):
        term = diffrax.ODETerm(lambda t, y, args: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0).ys - 0.75**4

    assert dm.fit(residuals, 0.3).params == pytest.approx(1.0)


def test_float32_converges_to_its_own_precision():
    fit = dm.fit(lambda x: jnp.exp(x * T.astype("f4")) - np.exp(-T, dtype="f4"), jnp.float32(-0.3))
    assert fit.params.dtype == jnp.float32
    assert fit.params == pytest.approx(-1, rel=1e-5)


def test_bad_arguments_name_the_remedy():
    with pytest.raises(dm.InputError, match=r"optax.adam\(0.1\)"):
        dm.fit(jnp.sin, 1.0, optimizer="adam")
    with pytest.raises(dm.InputError, match="starting guess"):
        dm.fit(jnp.sin, {})
