"""Priors, bounds, fixed parameters, robust losses, likelihoods and posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import diffmech as dm

T = np.linspace(0, 5, 40)
SEEN = 3 * np.exp(-0.7 * T) + 0.2 + 0.05 * np.random.default_rng(0).normal(size=40)
START = {"level": 0.5, "rate": 1.0, "size": 1.0}


def decay(p, seen=SEEN):
    return (p["size"] * jnp.exp(-p["rate"] * T) + p["level"] - seen) / 0.05


def scipys(residuals, start=(0.5, 1, 1), **options):
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    return optimize.least_squares(
        lambda x: residuals(dict(zip(START, x, strict=True))), start, **tight, **options
    )


def test_a_prior_is_a_further_measurement_and_a_fixed_parameter_has_no_variance():
    fit = dm.fit(decay, START, priors={"rate": (0.6, 0.01)}, fixed={"level": True})
    true = optimize.least_squares(
        lambda x: np.append(decay(START | {"rate": x[0], "size": x[1]}), (x[0] - 0.6) / 0.01),
        [1, 1],
        xtol=1e-14,
        ftol=1e-14,
    )
    np.testing.assert_allclose([*fit.params.values()], [0.5, *true.x], rtol=1e-6)
    np.testing.assert_allclose(
        fit.covariance, np.pad(np.linalg.inv(true.jac.T @ true.jac), (1, 0)), rtol=1e-4
    )
    assert fit.sigmas["level"] == 0


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_a_minimum_on_a_bound_is_scipys(optimizer):
    fit = dm.fit(decay, START, bounds={"level": (0.3, None), "rate": (0, 5)}, optimizer=optimizer)
    true = scipys(decay, bounds=([0.3, 0, -np.inf], [np.inf, 5, np.inf]))
    np.testing.assert_allclose([*fit.params.values()], true.x, rtol=1e-5)
    assert fit.params["level"] == 0.3


def test_parts_of_arrays_in_any_pytree_and_the_derivative_beside_a_bound():
    def best(target):
        residuals = lambda p: (p[0] - target * np.arange(3), p[1]["x"] - p[0].sum())
        start = [jnp.zeros(3), {"x": 0.0}]
        return dm.fit(residuals, start, fixed=[[True, False, False], None], bounds={0: (None, 1.5)})

    np.testing.assert_allclose(jax.value_and_grad(lambda t: best(t).params[1]["x"])(1.0), [2.5, 1])


@pytest.mark.parametrize(
    ("loss", "name", "scale"),
    [("huber", "huber", 1.345), ("student", "cauchy", 2), (jnp.log1p, "cauchy", 1)],
)
def test_robust_losses_are_scipys(loss, name, scale):
    spoilt = SEEN + 3 * (np.arange(40) % 13 == 5)
    fit = dm.fit(decay, START, spoilt, loss=loss)
    true = scipys(lambda p: decay(p, spoilt), [0.2, 0.7, 3], loss=name, f_scale=scale)
    np.testing.assert_allclose([*fit.params.values()], true.x, rtol=1e-5)


def poisson(p, counts):
    return counts * jnp.log(p["rate"]) - p["rate"]


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_a_general_likelihood_and_its_curvature(optimizer):
    counts = jnp.array([3.0, 7, 4, 6])
    fit = dm.fit(None, {"rate": 30.0}, counts, log_likelihood=poisson, optimizer=optimizer)
    np.testing.assert_allclose([fit.params["rate"], fit.covariance[0, 0]], [5, 5 / 4], rtol=1e-5)


def test_a_likelihood_beside_residuals_is_differentiable_and_a_saddle_is_no_answer():
    def spread(seen):
        residuals, norm = lambda p: (seen - p[0]) / p[1], lambda p: -len(seen) * jnp.log(p[1])
        fit = dm.fit(residuals, jnp.array([0.0, 5.0]), log_likelihood=norm)
        return jnp.array([fit.params[1], fit.covariance[0, 0]])

    true = lambda seen: jnp.array([seen.std(), seen.var() / len(seen)])
    np.testing.assert_allclose(
        jax.jvp(spread, (SEEN,), (T,)), jax.jvp(true, (SEEN,), (T,)), rtol=1e-5
    )
    assert not dm.fit(
        None, jnp.zeros(2), log_likelihood=lambda x: x[0] ** 2 - x[1] ** 2, throw=False
    ).ok


def test_the_log_density_is_what_was_maximised():
    density = dm.fitting.log_density(
        decay, START, priors={"rate": (0.6, 0.1)}, bounds={"size": (0, 9)}
    )
    assert density(START) == pytest.approx(-(np.sum(np.asarray(decay(START)) ** 2) + 16) / 2)
    assert density(START | {"size": -1.0}) == -np.inf


@pytest.mark.slow
def test_the_posterior_has_the_known_distributions():
    """A gamma, a Gaussian cut at its peak, a flat stretch, and a narrow ridge."""

    def residuals(p):
        return p["cut"], (p["pair"][0] - 1e6) / 1e-3, (p["pair"][0] - p["pair"][1]) / 1e-6

    start = {"rate": 1.0, "cut": -1.0, "flat": 2.5, "pair": jnp.full(2, 1e6), "known": 7.0}
    bounds = {"rate": (0, None), "cut": (None, 0), "flat": (2, 5)}
    fit = dm.fit(
        residuals,
        start,
        bounds=bounds,
        fixed={"known": True},
        log_likelihood=lambda p: poisson(p, 2),
        samples=8000,
        throw=False,
    )
    found = fit.posterior
    assert found.ok
    assert found.names == ("cut", "flat", "pair[0]", "pair[1]", "rate")
    assert found.effective_size.min() > 2000
    assert (found.samples["known"] == 7).all()
    for draws, true in (
        (found.samples["rate"], stats.gamma(3)),
        (-found.samples["cut"], stats.halfnorm()),
        (found.samples["flat"], stats.uniform(2, 3)),
        (found.samples["pair"][:, 1], stats.norm(1e6, 1e-3)),
        (np.diff(found.samples["pair"])[:, 0], stats.norm(0, 1e-6)),
    ):
        assert stats.kstest(draws, true.cdf).statistic < 0.04
    figure = dm.plot.corner(found, ["rate", "pair"])
    names = [axes.get_xlabel().splitlines()[0] for axes in figure.axes[-3:]]
    assert names == ["rate", "pair[0]", "pair[1]"]
    few = type(found)(
        found.samples, found.names, found.chains, found.r_hat + 0.1, found.effective_size / 100, 900
    )
    assert not few.ok
    assert all(word in few.message for word in ("R-hat", "effective", "diverged"))


def test_mistakes_are_named():
    for terms, words in (
        ({"priors": {"rte": (0, 1)}}, "'rte', which is no parameter"),
        ({"priors": {"rate": (0, 0)}}, "sigma"),
        ({"priors": {"rate": 3.0}}, "mean, sigma"),
        ({"bounds": {"rate": (2, 3)}}, "rate starts at 1"),
        ({"fixed": {"rate": 0.7}}, "True or False"),
        ({"fixed": True}, "Every parameter"),
        ({"loss": "l1"}, "huber"),
        ({"samples": 3}, "from 100"),
    ):
        with pytest.raises(dm.InputError, match=words):
            dm.fit(decay, START, **terms)


def test_a_corner_plot_gives_a_precise_value_in_its_label():
    a, b = np.random.default_rng(0).normal(size=(2, 500))
    axes = dm.plot.corner({"rough": 3 + a, "precise": 2.3820168 + 2e-8 * b}).axes[1]
    assert axes.get_xlabel() == "rough"
    assert axes.get_ylabel() == "precise\n− 2.3820168\nin units of 1e-8"
    assert axes.yaxis.get_major_formatter()(2.38201683) == "3"
