import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import diffmech as dm
from diffmech import systems

AXES = np.array([3.0, 2.0, 1.0])


def test_a_homogeneous_ellipsoid_attracts_as_its_points_do():
    x, w = np.polynomial.legendre.leggauss(40)
    r, z, angle = np.meshgrid((x + 1) / 2, x, np.arange(80) * np.pi / 40, indexing="ij")
    points = (
        np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], -1)
        * r[..., None]
        * AXES
    )
    masses = 6 * r**2 * (w[:, None, None] / 2) * w[:, None] * np.pi / 40
    for point in ([4.0, 1, 2], [0.0, 0, 3], [5e5, 1, 1]):
        true = -np.sum(masses / np.linalg.norm(points - point, axis=-1))
        assert systems.ellipsoid_potential(AXES, point) == pytest.approx(true, rel=1e-11)
    centre = -6 * np.pi * quad(lambda u: np.prod(AXES**2 + u) ** -0.5, 0, np.inf)[0]
    assert systems.ellipsoid_potential(AXES, [0, 0, 0]) == pytest.approx(centre, rel=1e-9)


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.slow
def test_poissons_equation_holds_in_every_layer(graded):
    points = np.array([[0.1, 0.2, 0.1], [1.2, 1.0, 0.3], [3.0, 1.0, 1.0]])
    if graded:
        axes, density = AXES, lambda m: 5 * jnp.exp(-2 * m**2)
        true = [*density(np.linalg.norm(points[:2] / AXES, axis=1)), 0]
    else:
        axes, density, true = np.array([AXES, [1, 0.9, 0.5]]), np.array([2.0, 7.0]), [7, 2, 0]
    laplacian = lambda x: jnp.trace(
        jax.jacfwd(jax.jacfwd(systems.ellipsoid_potential, 1), 1)(axes, x, density)
    )
    np.testing.assert_allclose(jax.jit(jax.vmap(laplacian))(points) / (4 * np.pi), true, atol=1e-10)


def test_maclaurins_sequence():
    for e in (0.1, 0.6, 0.99):
        true = 2 * np.sqrt(1 - e**2) * (3 - 2 * e**2) * np.arcsin(e) / e**3 - 6 * (1 - e**2) / e**2
        assert systems.maclaurin_spheroid(e).spin ** 2 == pytest.approx(true, rel=1e-10)
    assert systems.maclaurin_spheroid(1e-9).spin == pytest.approx(1e-9 * np.sqrt(8 / 15), rel=1e-13)
    assert systems.maclaurin_spheroid(0.92996).spin ** 2 == pytest.approx(0.449331, abs=1e-6)


def test_jacobis_sequence_branches_off_at_081267_and_its_surfaces_are_level():
    branch = systems.jacobi_ellipsoid(1.0)
    assert branch.eccentricity == pytest.approx(0.81267, abs=1e-6)
    assert branch.spin == pytest.approx(systems.maclaurin_spheroid(branch.eccentricity).spin)
    for ratio in (0.9, 0.3, 1e-3):
        figure = systems.jacobi_ellipsoid(ratio)
        levels = [
            systems.ellipsoid_potential(figure.axes, x) / np.pi
            - figure.spin**2 * (x[:2] @ x[:2]) / 2
            for x in np.array([*np.eye(3), [0.6, 0.48, 0.64]]) * np.array(figure.axes)
        ]
        assert np.ptp(levels) < 1e-13
        assert figure.angular_momentum > branch.angular_momentum


def test_both_figures_turn_rigidly_and_a_sphere_rings_at_kelvins_tone():
    liquid = systems.LiquidEllipsoid()
    for figure in (systems.maclaurin_spheroid(0.7), systems.jacobi_ellipsoid(0.5)):
        q, v = figure.state()
        path = dm.integrate(liquid, q, v, [0, np.pi / figure.spin])
        np.testing.assert_allclose(path.q[-1], np.diag([-1, -1, 1]) @ q, atol=1e-10)
    tones = dm.mechanics.normal_modes(liquid, jnp.eye(3)).frequencies
    np.testing.assert_allclose(tones[-5:] ** 2, 16 / 15)


def test_impossible_figures_are_refused():
    for call in (
        lambda: systems.maclaurin_spheroid(1.0),
        lambda: systems.jacobi_ellipsoid(1.2),
        lambda: systems.ellipsoid_potential([1, -1, 1], [0, 0, 0]),
        lambda: systems.ellipsoid_potential([AXES, 2 * AXES], [0, 0, 0], [1, 2]),
    ):
        with pytest.raises(dm.InputError):
            call()
