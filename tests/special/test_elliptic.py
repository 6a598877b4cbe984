"""Against mpmath at 50 digits. A derivative is checked where a naive formula loses its digits."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import diffmech as dm
from diffmech import special

MS = [-1e6, -3.0, -1e-9, 0.0, 1e-12, 0.3, 0.5, 0.8, 1 - 1e-6, 1 - 1e-12, 1 - 2**-53]
PHIS = [-7.0, 1e-9, 0.4, 1.5, np.pi / 2, 2.0, 40.0]


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(50):
        yield


def check(ours, exact, points, *, slopes=True, floor=0.0, atol=0.0):
    """Values to 1e-13, and each first derivative to 1e-12, of their size or of `floor`."""
    points = np.array(points, float)
    columns = points.T
    values = [mp.re(exact(*map(mp.mpf, point))) for point in points]
    np.testing.assert_allclose(ours(*columns), np.array(values, float), rtol=1e-13, atol=atol)
    if not slopes:
        return
    every = tuple(range(len(columns)))
    found = jax.jit(jax.grad(lambda *x: ours(*x).sum(), every))(*columns)
    for i in every:
        for point, slope in zip(points, np.asarray(found[i]), strict=True):
            before, x, after = (list(map(mp.mpf, y)) for y in np.split(np.array(point), [i, i + 1]))
            step = mp.mpf(1e-28) * max(abs(x[0]), 1)
            ends = [exact(*before, x[0] + h, *after) for h in (step, -step)]
            true = float(mp.re(ends[0] - ends[1]) / (2 * step))
            assert abs(slope - true) <= 1e-12 * max(abs(true), floor), (point, i)


def rg(x, y, z):
    """mpmath's own takes a short cut when its arguments nearly agree."""
    return (
        z * mp.elliprf(x, y, z) - (x - z) * (y - z) * mp.elliprd(x, y, z) / 3 + mp.sqrt(x * y / z)
    ) / 2


@pytest.mark.slow
def test_carlsons_forms():
    triples = [(1, 2, 3), (2, 2, 2), (1, 1, 5), (1e-8, 1, 1e8), (3, 1e-3, 1e-3), (1, 1 + 1e-9, 1)]
    wide = [(0, 1, 2), (1e-200, 0, 1), (1e100, 1e-100, 1), (1, 1e-150, 1e-150)]
    for name, exact in (("elliprf", mp.elliprf), ("elliprd", mp.elliprd), ("elliprg", rg)):
        check(getattr(special, name), exact, triples, floor=1e-3)
        check(getattr(special, name), getattr(mp, name), wide, slopes=False)
    check(special.elliprc, mp.elliprc, [(1, 2), (2, 1), (1, 1.0), (1, 1.13), (1, -2), (1, 1e-9)])
    assert special.elliprg(0, 0, 4) == 1
    check(lambda y: special.elliprj(0, y, 2, 3), lambda y: mp.elliprj(0, y, 2, 3), [(1,)])


@pytest.mark.slow
def test_carlsons_third_form_and_its_principal_value():
    points = [(1, 2, 3, p) for p in (1e-9, 0.5, 2, 11, 13, 1e12)] + [(2, 2, 2, 2.0)]
    check(special.elliprj, mp.elliprj, points)
    check(special.elliprj, mp.elliprj, [(0, 1e-20, 1, 1e-40), (0, 1, 2, 1e30)], slopes=False)
    # Carlson's own test values (1995).
    found = special.elliprj(2, 3, 4, np.array([-0.5, -5]))
    np.testing.assert_allclose(found, [0.24723819703052, -0.12711230042964], rtol=1e-13)


def test_complete_integrals_and_the_nome():
    points = [(m,) for m in MS]
    check(special.ellipk, mp.ellipk, points)
    check(special.ellipe, mp.ellipe, points)
    check(
        special.nome,
        lambda m: mp.exp(-mp.pi * mp.ellipk(1 - m) / mp.ellipk(m)),
        [(m,) for m in MS if abs(m) > 1e-20],
    )
    assert (special.ellipk(1), special.ellipe(1), special.nome(1)) == (np.inf, 1, 1)
    assert jax.value_and_grad(special.nome)(0.0) == (0, 1 / 16)
    assert jax.hessian(special.ellipe)(0.0) == pytest.approx(-3 * np.pi / 64, rel=1e-13)


def test_incomplete_integrals_of_the_first_and_second_kinds():
    points = [*itertools.product(PHIS, MS), (0.5, 1.0), (1.5, 1.0), (0.5, 3.0)]
    check(special.ellipkinc, mp.ellipf, points, floor=1e-9)
    check(special.ellipeinc, mp.ellipe, points, floor=1e-9)
    assert special.ellipeinc(2.0, 1) == pytest.approx(2 - np.sin(2.0), rel=1e-14)


@pytest.mark.slow
def test_the_third_kind():
    ns, ms = [-1e12, -2.0, 0.0, 0.5, 1 - 1e-9], [-3.0, 0.0, 0.5, 1 - 1e-9]
    check(special.ellippi, mp.ellippi, list(itertools.product(ns, ms)), floor=1e-9)
    points = [*itertools.product(ns, [-0.4, 5.0], ms), (1.0, 1.0, 1.0), (3.0, 0.5, 0.3)]
    check(special.ellippiinc, mp.ellippi, points, floor=1e-9)
    principal = float(mp.ellipk(0.3) - mp.ellippi(0.1, 0.3))  # DLMF 19.6.5
    assert special.ellippi(3, 0.3) == pytest.approx(principal, rel=1e-13)


@pytest.mark.parametrize("which", range(3), ids=["sn", "cn", "dn"])
def test_jacobis_functions(which):
    exact = lambda u, m: mp.ellipfun(("sn", "cn", "dn")[which], u, m)
    points = [
        *itertools.product([1e-9, 0.7, 2.5, -11.0], [m for m in [*MS[1:], 1 + 1e-9, 4.0] if m]),
        (0.7, 0.0),
        (2.5, 1.0),
    ]
    check(lambda u, m: special.ellipj(u, m)[which], exact, points, floor=1.0, atol=5e-15)


def test_the_amplitude_inverts_the_first_integral():
    phi, m = np.array(list(itertools.product(PHIS, MS))).T
    found = special.ellipj(special.ellipkinc(phi, m), m)[3]
    np.testing.assert_allclose(found, phi, rtol=1e-13)
    assert special.ellipj(1e4, 1.0)[3] == np.pi / 2


@pytest.mark.parametrize("j", [1, 2, 3, 4])
def test_theta_functions(j):
    exact = lambda z, q: mp.jtheta(j, z, q)
    points = list(itertools.product([1e-8, 0.3, -1.2, 8.0], [1e-9, 0.04, 0.05, 0.5, 0.9]))
    check(lambda z, q: special.theta(j, z, q), exact, points, floor=1e-2)
    for z, q in itertools.product([0.3 + 0.2j, -4 + 3j], [0.0, 0.01, 0.6]):
        assert complex(special.theta(j, z, q)) == pytest.approx(complex(exact(z, q)), rel=1e-13)


def test_float32_stays():
    m = jnp.array([0.0, 0.3, 0.999], jnp.float32)
    for f in (
        special.ellipe,
        special.nome,
        lambda m: special.ellipj(2, m)[0],
        lambda m: special.ellippiinc(-2, 4, m),
        lambda m: special.theta(1, 1, m / 2),
    ):
        assert f(m).dtype == jnp.float32
        np.testing.assert_allclose(f(m), f(m.astype(float)), rtol=1e-5)


def test_arguments_outside_the_domain_are_refused_or_nan():
    for call in (
        lambda: special.ellipk(1.5),
        lambda: special.ellipkinc(2.0, 1.5),
        lambda: special.elliprf(0, 0, 1),
        lambda: special.elliprj(1, 2, 3, 0),
        lambda: special.theta(5, 0, 0.1),
        lambda: special.theta(1, 0, 1.0),
    ):
        with pytest.raises(dm.InputError, match="Give"):
            call()
    assert np.isnan(jax.jit(special.elliprc)(1.0, 0.0))
