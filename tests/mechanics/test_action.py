import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmech as dm
from diffmech.mechanics import action, euler_lagrange_residual, stationary_path

oscillator = dm.Lagrangian(lambda t, q, v, args: (v**2 - q**2) / 2)


def principal_function(a, b, t):
    return ((a**2 + b**2) * jnp.cos(t) - 2 * a * b) / (2 * jnp.sin(t))


def test_the_action_and_the_residual_of_a_curve():
    assert action(oscillator, lambda t: t**2, 0, 3) == pytest.approx(18 - 24.3, rel=1e-14)
    assert euler_lagrange_residual(oscillator, lambda t: t**2, 3) == pytest.approx(11)
    varied = lambda s: action(oscillator, lambda t: jnp.cos(t) + s * t * (2 - t), 0, 2)
    assert jax.grad(varied)(0.0) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(("duration", "index"), [(2.0, 0), (4.0, 1), (11.0, 3)])
def test_an_oscillators_path_is_a_saddle_past_half_a_period(duration, index):
    path = stationary_path(oscillator, 1.0, 0.5, 0.0, duration)
    ts = np.linspace(0, duration, 23)
    exact = (np.sin(duration - ts) + 0.5 * np.sin(ts)) / np.sin(duration)
    np.testing.assert_allclose(path(ts), exact, atol=1e-11)
    assert path.index == index
    assert path.action == pytest.approx(float(principal_function(1, 0.5, duration)), rel=1e-12)


def test_the_action_obeys_hamilton_and_jacobi():
    found = lambda x: stationary_path(oscillator, x[0], x[1], 0.0, x[2]).action
    x = jnp.array([1.0, 0.5, 4.0])
    expected = jax.grad(lambda x: principal_function(*x))(x)
    np.testing.assert_allclose(jax.jit(jax.grad(found))(x), expected, rtol=1e-10)


def test_a_damped_pendulums_path_is_its_motion():
    system = dm.Lagrangian(
        lambda t, q, v, _: v**2 / 2 + jnp.cos(q), force=lambda t, q, v, _: -v / 3
    )
    path = stationary_path(system, 0.0, 4.0, 1.0, 4.0)
    assert dm.integrate(system, *path.evaluate(1.0), [1, 4]).q[-1] == pytest.approx(4, abs=1e-9)
    assert euler_lagrange_residual(system, path, 2.2) == pytest.approx(0, abs=1e-8)


def test_the_guess_chooses_between_the_two_great_circle_arcs():
    sphere = dm.Lagrangian(lambda t, q, v, _: v @ v / 2, holonomic=lambda t, q, _: q @ q - 1)
    x, y, _ = jnp.eye(3)
    round_the_back = lambda t: jnp.array([jnp.cos(4.6 * t), -jnp.sin(4.6 * t), t * (1 - t) / 9])
    for guess, angle, index in [(None, np.pi / 2, 0), (round_the_back, 3 * np.pi / 2, 1)]:
        path = stationary_path(sphere, x, y, 0, 1, guess=guess, segments=4)
        assert (path.action, path.index) == (pytest.approx(angle**2 / 2, rel=1e-11), index)


def test_failures_are_named():
    with pytest.raises(dm.SolveError, match="conjugate points"):
        stationary_path(oscillator, 1.0, 0.5, 0.0, np.pi)
    with pytest.raises(dm.SolveError, match="Raise `segments`"):
        stationary_path(oscillator, 1.0, 0.5, 0.0, 100.0)
    with pytest.raises(dm.InputError, match="t0 < t1"):
        stationary_path(oscillator, 1.0, 0.5, 1.0, 1.0)
