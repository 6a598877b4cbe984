import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj, ellipk

import diffmech as dm

falling = lambda t, q, v, g: v @ v / 2 - g * q[1]
rod = lambda t, q, g: jnp.linalg.norm(q) - 1
cartesian = dm.Lagrangian(falling, holonomic=rod)
AT_ONE_RADIAN = np.array([np.sin(1), -np.cos(1)])


def test_at_rest_the_rod_holds_up_the_weight():
    state = 0.0, jnp.array([0.0, -1.0]), jnp.zeros(2), 9.8
    np.testing.assert_allclose(cartesian.constraint_force(*state), [0, 9.8])
    np.testing.assert_allclose(cartesian.multipliers(*state), [-9.8])  # along the outward gradient
    np.testing.assert_allclose(cartesian.acceleration(*state), 0, atol=1e-15)


def test_the_cartesian_pendulum_is_the_angular_one_for_1000_periods():
    m = np.sin(0.5) ** 2
    ts = np.linspace(0, 4000 * ellipk(m), 2003)
    path = dm.integrate(cartesian, AT_ONE_RADIAN, np.zeros(2), ts, 1.0)
    assert np.abs(np.linalg.norm(path.q, axis=1) - 1).max() < 1e-14
    assert np.abs(np.sum(path.q * path.v, axis=1)).max() < 1e-14
    angle = np.arctan2(path.q[:, 0], -path.q[:, 1])
    exact = 2 * np.arcsin(np.sqrt(m) * ellipj(ts + ellipk(m), m)[0])
    np.testing.assert_allclose(angle, exact, atol=1e-6)
    tension = -jax.vmap(cartesian.multipliers, (0, 0, 0, None))(ts, path.q, path.v, 1.0)[:, 0]
    np.testing.assert_allclose(tension, 3 * np.cos(angle) - 2 * np.cos(1), atol=1e-9)


def test_a_bead_on_a_turning_wire_flies_out_and_has_the_right_gradient():
    system = dm.Lagrangian(
        lambda t, q, v, w: v @ v / 2,
        holonomic=lambda t, q, w: q[1] * jnp.cos(w * t) - q[0] * jnp.sin(w * t),
    )

    def distance(w):
        path = dm.integrate(system, jnp.array([1.0, 0]), jnp.array([0, w]), [0, 2], w)
        return jnp.linalg.norm(path.q[-1])

    value, slope = jax.jit(jax.value_and_grad(distance))(0.7)
    assert (value, slope) == pytest.approx((np.cosh(1.4), 2 * np.sinh(1.4)), rel=1e-10)


def test_the_rolling_disc_goes_round_a_circle_as_dalembert_has_it():
    def rolling(t, q, v, args):
        return v["at"] - 0.5 * v["roll"] * jnp.array([jnp.cos(q["turn"]), jnp.sin(q["turn"])])

    system = dm.Lagrangian(
        lambda t, q, v, _: (v["at"] @ v["at"] + v["roll"] ** 2 / 8 + v["turn"] ** 2 / 16) / 2,
        nonholonomic=rolling,
    )
    q = {"at": jnp.zeros(2), "roll": 0, "turn": 0}
    v = {"at": jnp.array([1.5, 0]), "roll": 3, "turn": 1}
    ts = np.linspace(0, 2000 * np.pi, 1003)
    path = dm.integrate(system, q, v, ts)
    circle = 1.5 * np.stack([np.sin(ts), 1 - np.cos(ts)], axis=1)
    np.testing.assert_allclose(path.q["at"], circle, atol=1e-5)
    assert np.abs(jax.vmap(rolling, (0, 0, 0, None))(ts, path.q, path.v, None)).max() < 1e-13
    np.testing.assert_allclose(system.constraint_force(0, q, v)["at"], [0, 1.5], atol=1e-15)


def test_chaplygins_sleigh_straightens_out():
    def sleigh(t, q, v, args):  # the blade is at (x, y), and the centre of mass one unit ahead
        centre = v[:2] + v[2] * jnp.array([-jnp.sin(q[2]), jnp.cos(q[2])])
        return (centre @ centre + 3 * v[2] ** 2) / 2

    blade = lambda t, q, v, args: v[1] * jnp.cos(q[2]) - v[0] * jnp.sin(q[2])
    ts = np.linspace(0, 20, 11)
    path = dm.integrate(dm.Lagrangian(sleigh, nonholonomic=blade), np.zeros(3), np.eye(3)[2], ts)
    np.testing.assert_allclose(path.v[:, 2], 1 / np.cosh(ts / 2), atol=1e-10)
    np.testing.assert_allclose(np.hypot(*path.v.T[:2]), 2 * np.tanh(ts / 2), atol=1e-10)


def test_an_inconsistent_start_is_named_and_can_be_mended():
    with pytest.raises(dm.InputError, match=r"holonomic is 0\.1, not 0.*system\.project"):
        dm.integrate(cartesian, 1.1 * AT_ONE_RADIAN, np.zeros(2), [0, 1], 1.0)
    with pytest.raises(dm.InputError, match="the rate of holonomic is 2,"):
        dm.integrate(cartesian, AT_ONE_RADIAN, 2 * AT_ONE_RADIAN, [0, 1], 1.0)
    path = dm.integrate(cartesian, 1.1 * AT_ONE_RADIAN, np.zeros(2), [0, 1], 1.0, throw=False)
    assert path.result == diffrax.RESULTS.breakdown
    q, v = cartesian.project(0, np.array([3.0, 0]), np.ones(2), 1.0)
    np.testing.assert_allclose([q, v], np.eye(2), atol=1e-15)
    impossible = dm.Lagrangian(falling, holonomic=lambda t, q, g: q @ q + 1)
    with pytest.raises(dm.SolveError, match="No nearby state"):
        impossible.project(0, np.ones(2), np.ones(2), 1.0)


def test_redundant_constraints_are_named():
    twice = dm.Lagrangian(
        falling, holonomic=lambda t, q, g: {"rod": rod(t, q, g), "sphere": q @ q - 1, "flat": q[2]}
    )
    q = np.append(AT_ONE_RADIAN, 0)
    with pytest.raises(
        dm.InputError, match=r"redundant.*holonomic\['rod'\], holonomic\['sphere'\]"
    ):
        dm.integrate(twice, q, 0 * q, [0, 1], 1.0)
    squared = dm.Lagrangian(falling, holonomic=lambda t, q, g: q[2] ** 2)
    with pytest.raises(dm.InputError, match=r"x, not x\*\*2"):
        squared.acceleration(0, q, 0 * q, 1.0)
