import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from scipy.integrate import quad, solve_ivp

import diffmech as dm
from diffmech import systems

UNIT = systems.SphericalPendulum(1.0, 1.0)
FINE = {"solver": dm.solvers.GaussRadau(), "rtol": 1e-15}
TIMES = np.linspace(0, 12, 25)


def state(tilt, rise, whirl, azimuth=0.0):
    """On the unit sphere, at `tilt` from the bottom, with speeds along meridian and parallel."""
    s, c = np.sin(tilt), np.cos(tilt)
    turn = np.array(
        [[np.cos(azimuth), np.sin(azimuth), 0], [-np.sin(azimuth), np.cos(azimuth), 0], [0, 0, 1]]
    )
    return jnp.array([s, 0, -c] @ turn), jnp.array([rise * c, whirl, rise * s] @ turn)


def between(highest, lowest):
    """At the lowest point of the motion between two tilts, by article 16."""
    areal2 = 2 * (np.sin(highest) * np.sin(lowest)) ** 2 / (np.cos(highest) + np.cos(lowest))
    return state(lowest, 0, np.sqrt(areal2) / np.sin(lowest))


STARTS = {
    "general": state(1.0, 0.3, 0.7, 2.0),
    "backwards": state(2.5, -0.4, -0.2, -1.0),
    "fast": state(1.0, 5.0, -7.0),
    "tiny": state(1e-7, 2e-8, 3e-8),
    "planar from rest": state(2.0, 0, 0, 0.7),
    "planar from the bottom": state(0, 1.2, 0, 0.7),
    "nearly planar": state(1.0, -0.5, 1e-9),
    "over the top": state(0.3, 2.5, 0, -2.0),
    "from the top": (jnp.array([0.0, 0, 1]), jnp.array([0.3, -0.4, 0])),
    "nearly over the top": state(3.0, 0.5, -1e-7),
    "falling from near the top": state(np.pi - 1e-3, 0, 0),
    "conical": state(0.9, 0, np.sin(0.9) / np.sqrt(np.cos(0.9))),
    "asymptotic": state(0, 2.0, 0),
    "hanging": state(0, 0, 0),
}


def newton(q, v, ts):
    """Newton's law with the arc length, by SciPy."""

    def rates(_, y):
        q, v = y[:3], y[3:6]
        return [*v, *((q[2] - v @ v) * q - [0, 0, 1]), np.linalg.norm(v)]

    return solve_ivp(rates, ts[[0, -1]], [*q, *v, 0], "DOP853", ts, rtol=3e-14, atol=1e-19).y.T


@pytest.mark.parametrize("name", STARTS)
def test_the_closed_form_at_every_amplitude_and_in_every_limit(name):
    q0, v0 = STARTS[name]
    ts = TIMES / 4 if name == "asymptotic" else TIMES
    swing, true = UNIT.solution(q0, v0, ts), newton(q0, v0, ts)
    atol = 1e-15 if name == "tiny" else 2e-9
    np.testing.assert_allclose(
        np.c_[swing.q, swing.v][:, [0, 1, 3, 4, 5]], true[:, [0, 1, 3, 4, 5]], atol=atol, rtol=0
    )
    np.testing.assert_allclose(swing.height, true[:, 2], atol=2e-9, rtol=0)
    np.testing.assert_allclose(swing.arc_length, true[:, 6], atol=max(atol, 1e-13), rtol=0)
    across = np.hypot(*swing.q[:, :2].T) * np.exp(1j * swing.azimuth)
    np.testing.assert_allclose(across, true[:, 0] + 1j * true[:, 1], atol=atol, rtol=0)
    assert swing.period > 0
    assert np.pi / 2 - 1e-12 <= swing.apsidal_angle <= np.pi + 1e-12  # Tissot 11, and Halphen


@pytest.mark.rare
def test_it_matches_integration_to_1e_10_over_100_periods():
    pendulum = systems.SphericalPendulum(2.0, 9.8)
    q0, v0 = (2 * x for x in state(1.9, 0.8, 1.3))
    ts = np.linspace(0, 100 * pendulum.solution(q0, v0, TIMES).period, 4001)
    swing, path = pendulum.solution(q0, v0, ts), dm.integrate(pendulum, q0, v0, ts, **FINE)
    np.testing.assert_allclose(swing.q, path.q, atol=1e-10, rtol=0)
    np.testing.assert_allclose(
        swing.azimuth, np.unwrap(np.arctan2(*path.q.T[1::-1])), atol=1e-10, rtol=0
    )
    speed = np.linalg.norm(path.v[:-1], axis=1)  # the trapezoidal rule is exact for a periodic one
    assert swing.arc_length[-1] == pytest.approx(ts[-1] * speed.mean(), abs=1e-10, rel=0)


@pytest.mark.rare
def test_its_derivatives_are_those_of_the_motion_in_the_limits_too():
    def jacobian(solve):
        def end(x, q, v):
            q = (q + x[:3]) / jnp.linalg.norm(q + x[:3])
            v = v + x[3:6] - q * (q @ (v + x[3:6]))
            return solve(systems.SphericalPendulum(1.0, 1 + x[6]), q, v, jnp.array([0, 3.0])).q[-1]

        return jax.jit(jax.jacfwd(end))

    closed, stepped = jacobian(systems.SphericalPendulum.solution), jacobian(dm.integrate)
    for name, start in STARTS.items():
        atol = 2e-5 if name in ("conical", "asymptotic", "hanging") else 1e-8
        found, true = (f(jnp.zeros(7), *start) for f in (closed, stepped))
        np.testing.assert_allclose(found, true, atol=atol, rtol=0, err_msg=name)


def test_the_time_and_the_azimuth_between_apsides_correct_articles_20_and_21():
    assert UNIT.solution(*between(1.0, 0.4), TIMES).period / 2 == pytest.approx(
        1.68033404, abs=1e-8
    )
    small = UNIT.solution(*between(0.1, 0.05), TIMES)
    assert small.period == pytest.approx(np.pi * (1 + 0.0125 / 16), rel=1e-6)  # not 2π
    assert small.apsidal_angle == pytest.approx(1.573746, abs=1e-6)  # not 1.2566
    assert small.apsidal_angle == pytest.approx(np.pi / 2 * (1 + 3 * 0.005 / 8), rel=1e-5)


def test_tissots_theta_functions_and_his_bound_on_the_arc():
    """Articles 5 and 13, with depths counted downwards."""
    alpha, beta = np.cos(0.4), np.cos(1.0)
    gamma = (1 + alpha * beta) / (alpha + beta)
    m, swing = (alpha - beta) / (alpha + gamma), UNIT.solution(*between(1.0, 0.4), TIMES)
    x, q, theta = np.pi * TIMES / swing.period, dm.special.nome(m), dm.special.theta
    depth = (alpha * np.sqrt(1 - m) * theta(2, x, q) ** 2 + beta * theta(1, x, q) ** 2) / theta(
        4, x, q
    ) ** 2
    np.testing.assert_allclose(-swing.height, depth / np.sqrt(m), atol=1e-13)
    tangents = np.sqrt([(gamma - 1) / (1 + beta), (alpha + gamma) / (1 - alpha)])
    a, a1 = special.ellipkinc(np.arctan(tangents), 1 - m) * np.pi / 2 / special.ellipk(m)
    periodic = np.angle(theta(4, x + 1j * a1, q) * theta(3, x + 1j * a, q))
    np.testing.assert_allclose(
        swing.azimuth, 2 * swing.apsidal_angle * x / np.pi + periodic, atol=1e-12
    )
    assert UNIT.solution(*between(1.0, 0.4), TIMES / 24 * swing.period).arc_length[-1] < np.pi  # 20


def test_the_three_limits():
    cone = UNIT.solution(*STARTS["conical"], TIMES)  # g, not 2g as in article 22, nor Tissot's g/2
    np.testing.assert_allclose(cone.azimuth, TIMES / np.sqrt(np.cos(0.9)), atol=1e-12)
    plane = UNIT.solution(*STARTS["planar from rest"], TIMES)
    assert plane.period == pytest.approx(2 * special.ellipk(np.sin(1.0) ** 2), rel=1e-14)
    rise = UNIT.solution(*STARTS["asymptotic"], 100 * TIMES)
    np.testing.assert_allclose(rise.height, 2 * np.tanh(100 * TIMES) ** 2 - 1, atol=1e-14)
    np.testing.assert_allclose(rise.arc_length, 2 * np.arcsin(np.tanh(100 * TIMES)), atol=1e-14)
    assert rise.period == np.inf


def test_tension_is_that_of_article_24():
    pendulum, (q, v) = systems.SphericalPendulum(2.0, 9.8), state(2.2, 0.8, 1.3)
    np.testing.assert_allclose(pendulum.tension(0, 2 * q, v), v @ v / 2 + 9.8 * np.cos(2.2), 1e-14)


def test_drag_wears_down_the_areal_velocity_with_the_arc_length():
    damped = systems.SphericalPendulum(1.0, 1.0, drag=0.2)
    path = dm.integrate(damped, *STARTS["general"], ts := np.linspace(0, 10, 2001))
    areal, speed = np.cross(path.q, path.v)[:, 2], np.linalg.norm(path.v, axis=1)
    assert areal[-1] / areal[0] == pytest.approx(np.exp(-0.2 * np.trapezoid(speed, ts)), rel=1e-6)
    # In a plane v² obeys a linear equation in the angle.
    path = dm.integrate(damped, *state(1.0, 0, 0), ts / 5)
    angle = np.arctan2(path.q[-1, 0], -path.q[-1, 2])
    speed2 = quad(lambda x: 2 * np.sin(x) * np.exp(0.4 * (angle - x)), angle, 1.0)[0]
    assert np.sum(path.v[-1] ** 2) == pytest.approx(speed2, rel=1e-10)


def test_a_shortening_string_swings_by_bessels_function():
    pendulum = systems.VariablePendulum(lambda t, rate: 1 - rate * t, 1.0)
    angle = lambda r: 1e-5 * special.j1(20 * np.sqrt(r)) / np.sqrt(r)
    rate = -0.1 * (angle(1 + 1e-6) - angle(1 - 1e-6)) / 2e-6
    q, v = state(angle(1), rate, 0)
    path = dm.integrate(pendulum, q, v - 0.1 * q, [0, 4, 8], 0.1)
    np.testing.assert_allclose(path.q[:, 0], [r * angle(r) for r in (1, 0.6, 0.2)], rtol=1e-6)
    assert pendulum.tension(0, q, v - 0.1 * q, 0.1) == pytest.approx(1)


def test_an_elastic_string_keeps_energy_and_areas_and_has_two_tones():
    spring = systems.ElasticPendulum(1.0, 30.0, 9.8)
    path = dm.integrate(spring, *STARTS["general"], TIMES)
    stretch = np.linalg.norm(path.q, axis=1) - 1
    energy = np.sum(path.v**2, 1) / 2 + 9.8 * path.q[:, 2] + 15 * stretch**2
    assert np.ptp(energy) + np.ptp(np.cross(path.q, path.v)[:, 2]) < 1e-9
    rest = jnp.array([0, 0, -1 - 9.8 / 30])
    assert spring.tension(0, rest, 0 * rest) == pytest.approx(9.8)
    tones = dm.mechanics.normal_modes(spring, rest).frequencies ** 2
    np.testing.assert_allclose(tones, [-9.8 / rest[2]] * 2 + [30])


def test_a_heavy_rod_moves_as_its_centre_of_oscillation():
    rod = systems.HeavyRod(0.5, 12**-0.5, 9.8)  # uniform, of length 1
    path = dm.integrate(rod, *STARTS["general"], TIMES)
    np.testing.assert_allclose(rod.solution(*STARTS["general"], TIMES).q, path.q, atol=1e-8)
    assert rod.solution(*STARTS["hanging"], TIMES).period == pytest.approx(
        np.pi * np.sqrt(2 / 3 / 9.8)
    )


def test_impossible_pendulums_are_refused():
    for call, words in (
        (lambda: systems.SphericalPendulum(-1.0, 9.8), "length is -1"),
        (lambda: systems.ElasticPendulum(1.0, 0.0, 9.8), "stiffness"),
        (lambda: UNIT.solution([0, 0, -2], [1, 0, 0], TIMES), "string's length"),
        (lambda: dm.integrate(UNIT, 0.1, 0.0, TIMES), "shape"),
        (
            lambda: systems.SphericalPendulum(1, 1, drag=0.1).solution(*STARTS["fast"], TIMES),
            "drag",
        ),
    ):
        with pytest.raises(dm.InputError, match=words):
            call()
