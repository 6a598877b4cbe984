import jax.numpy as jnp
import numpy as np
import pytest

import diffmech as dm
from diffmech import systems
from diffmech.systems import Fate


def test_a_bead_on_a_cycloid_keeps_time_and_presses_on_it():
    bead = systems.ParametricParticle(lambda a, _: [a + jnp.sin(a), 0 * a, 1 - jnp.cos(a)], 1.0)
    for start in (0.3, 2.5):
        assert dm.integrate(bead, start, 0.0, [0, np.pi]).q[-1] == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose(bead.reaction(0.0, 1.0), [0, 0, 1 + 2**2 / 4], atol=1e-14)


def test_both_descriptions_of_a_surface_give_one_motion_and_reaction():
    height = lambda q: q[0] ** 2 / 2 + jnp.sin(q[0] * q[1]) / 3
    by_place = systems.ParametricParticle(lambda q, _: jnp.append(q, height(q)), 2.0)
    by_equation = systems.ImplicitParticle(lambda x, _: x[2] - height(x), 2.0)
    q, v = jnp.array([0.5, 0.2]), jnp.array([0.1, 0.7])
    start = by_place.in_space(q, v)
    first, second = dm.integrate(by_place, q, v, [0, 5]), dm.integrate(by_equation, *start, [0, 5])
    np.testing.assert_allclose(first.q, second.q[:, :2], atol=1e-9)
    np.testing.assert_allclose(by_place.reaction(q, v), by_equation.constraint_force(0, *start))


def test_geodesics_on_an_ellipsoid_keep_their_speed_and_joachimsthals_integral():
    axes = np.array([3.0, 2.0, 1.0])
    surface = systems.ImplicitParticle(lambda x, _: jnp.sum((x / axes) ** 2) - 1)
    path = dm.integrate(surface, jnp.array([3.0, 0, 0]), jnp.array([0, 0.6, 0.8]), np.arange(30))
    np.testing.assert_allclose(np.linalg.norm(path.v, axis=1), 1, atol=1e-10)
    integral = np.sum((path.q / axes[None] ** 2) ** 2, 1) * np.sum((path.v / axes[None]) ** 2, 1)
    np.testing.assert_allclose(integral, integral[0], rtol=1e-9)


def torus(s, args):
    return 2 + jnp.cos(s), jnp.sin(s)


def waist(s, args):
    return jnp.cosh(s), s


@pytest.mark.parametrize(
    ("meridian", "gravity", "q", "v", "fate"),
    [
        (torus, 1.0, [0, 0], [2.5, 0.2], Fate.circulates),
        (torus, 1.0, [0, 0], [0.5, 0.2], Fate.oscillates),
        (torus, 1.0, [-np.pi / 2, 0], [2.0, 0], Fate.tends_to_parallel),
        (torus, 1.0, [-np.pi / 3, 0], [0, (2.5 * np.sqrt(3)) ** -0.5], Fate.stays_on_parallel),
        (waist, 1.0, [1, 0], [1.0, 0.3], Fate.escapes),
        (waist, 0.0, [1, 0], [-np.tanh(1) / np.cosh(1), np.cosh(1) ** -2], Fate.tends_to_parallel),
        (waist, 0.0, [1, 0], [np.tanh(1) / np.cosh(1), np.cosh(1) ** -2], Fate.escapes),
    ],
)
def test_tissots_classes_are_what_the_particle_does(meridian, gravity, q, v, fate):
    surface = systems.SurfaceOfRevolution(
        meridian, gravity, period=2 * np.pi if meridian is torus else None
    )
    found, q, v = surface.classify(q, v), jnp.array(q, float), jnp.array(v, float)
    assert found.fate == fate
    s = dm.integrate(surface, q, v, np.linspace(0, 12, 4001)).q[:, 0]
    if fate in (Fate.oscillates, Fate.stays_on_parallel):
        np.testing.assert_allclose([s.min(), s.max()], found.limits, atol=1e-5)
    elif fate == Fate.tends_to_parallel:
        assert np.abs(found.limits - s[-1]).min() < 1e-4
    else:
        assert np.ptp(s) > (2 * np.pi if fate == Fate.circulates else 2)
        assert np.isinf(found.limits[int(s[-1] > s[0])])


def test_on_a_sphere_the_limits_are_the_pendulums_even_close_to_the_axis():
    sphere = systems.SurfaceOfRevolution(
        lambda s, _: (jnp.sin(s), -jnp.cos(s)), 1.0, period=2 * np.pi
    )
    for lowest in (0.4, 1e-6):
        areal = np.sin(1.0) * np.sin(lowest) * np.sqrt(2 / (np.cos(1.0) + np.cos(lowest)))
        found = sphere.classify([1.0, 0], [0, areal / np.sin(1.0) ** 2])
        np.testing.assert_allclose(found.limits, [lowest, 1.0], rtol=1e-9)
