"""Mass matrices that are regular only on the constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import diffmech as dm

INERTIA = np.array([1.0, 2.0, 3.0])


def spin(q, v):
    """The angular velocity in the body's frame, from a unit quaternion and its rate."""
    return 2 * (q[0] * v[1:] - v[0] * q[1:] - jnp.cross(q[1:], v[1:]))


top = dm.Lagrangian(
    lambda t, q, v, inertia: inertia @ spin(q, v) ** 2 / 2, holonomic=lambda t, q, _: q @ q - 1
)
geared = dm.Lagrangian(
    lambda t, q, v, masses: (masses @ v**2 - q[1] ** 2 - q[2] ** 2) / 2,
    holonomic=lambda t, q, _: q[0] - q[1],
)


def test_a_massless_coordinate_is_carried_by_its_constraint():
    system = dm.Lagrangian(
        lambda t, q, v, _: (v[0] ** 2 - q[1] ** 2) / 2, holonomic=lambda t, q, _: q[0] - q[1]
    )
    path = dm.integrate(system, jnp.ones(2), jnp.zeros(2), [0, 1])
    assert abs(path.q[-1, 0] - np.cos(1)) < 1e-11
    np.testing.assert_allclose(system.multipliers(0, np.ones(2), np.zeros(2)), [-1])
    started = dm.integrate(system, jnp.ones(2), jnp.array([2.0, 0.0]), [0, 1])
    np.testing.assert_allclose(started.v[0], [2, 2])
    kicked = system.after_impulse(0, np.ones(2), np.zeros(2), np.array([0.0, 2.0]))
    np.testing.assert_allclose(kicked, [2, 2])


@pytest.mark.parametrize("light", [0.0, 1e-300, 1e-13, 1e-7, 1e-4, 1.0])
def test_a_mass_in_args_may_be_zero_or_nearly(light):
    path = dm.integrate(geared, np.ones(3), np.zeros(3), [0, 3], np.array([1, light, 1]))
    slow = np.cos(3 / np.sqrt(1 + light))
    np.testing.assert_allclose(path.q[-1], [slow, slow, np.cos(3)], atol=1e-11)


@pytest.mark.rare
def test_the_gradient_in_a_mass_that_is_zero():
    def end(light):
        masses = jnp.array([1, light, 1])
        return dm.integrate(geared, np.ones(3), np.zeros(3), [0, 3], masses).q[-1, 1]

    light = np.array([0.0, 3.0])
    exact = np.sin(3 / np.sqrt(1 + light)) * 1.5 * (1 + light) ** -1.5
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(end)))(light), exact, rtol=1e-10)


@pytest.mark.slow
def test_a_unit_quaternion_follows_eulers_equations():
    start, ts = np.array([0.3, 1.0, -0.4]), np.linspace(0, 20, 5)
    path = dm.integrate(top, np.eye(4)[0], np.append(0, start / 2), ts, INERTIA)
    euler = lambda t, w: np.cross(INERTIA * w, w) / INERTIA
    exact = solve_ivp(euler, (0, 20), start, "DOP853", ts, rtol=1e-13, atol=1e-13).y.T
    np.testing.assert_allclose(jax.vmap(spin)(path.q, path.v), exact, atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(path.q, axis=1), 1, atol=1e-15)


@pytest.mark.rare
def test_a_massless_wheel_is_carried_by_a_rolling_constraint():
    system = dm.Lagrangian(
        lambda t, q, v, _: (v[0] ** 2 + v[1] ** 2 - q[2] ** 2) / 2,
        holonomic=lambda t, q, _: q[0] - q[1],
        nonholonomic=lambda t, q, v, _: v[2] - 2 * v[0],
    )
    q, v = system.project(0, np.array([0.0, 2.0, 1.0]), np.array([1.0, 1.0, 0.0]))
    np.testing.assert_allclose([q[:2], v[:2]], 1, atol=1e-7)
    np.testing.assert_allclose(system.acceleration(0, q, v), -q[2] * np.array([1, 1, 2]))
