import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmech as dm

Q, P = jnp.array([0.3, -0.7, 1.1]), jnp.array([0.5, 0.2, -0.4])


def test_the_sign_is_the_modern_one():
    assert dm.poisson_bracket(lambda q, p: q, lambda q, p: p)(2, 3) == 1
    np.testing.assert_array_equal(
        dm.lagrange_brackets(lambda c: (c[0], c[1]), jnp.ones(2)), [[0, 1], [-1, 0]]
    )


def test_angular_momenta_close_under_the_bracket():
    x, y, z = jnp.cross(Q, P)
    expected = [[0, z, -y], [-z, 0, x], [y, -x, 0]]
    np.testing.assert_allclose(dm.poisson_brackets(jnp.cross, Q, P), expected, atol=1e-15)
    np.testing.assert_allclose(dm.poisson_bracket(jnp.cross, jnp.cross)(Q, P), expected, atol=1e-15)


def test_the_jacobi_identity():
    f = lambda q, p: jnp.sin(q @ p) * q[0]
    g = lambda q, p: jnp.exp(p[1] * q[2]) + p @ p
    h = lambda q, p: p[0] ** 3 / jnp.linalg.norm(q)
    pb = dm.poisson_bracket
    terms = [jax.jit(pb(a, pb(b, c)))(Q, P) for a, b, c in [(f, g, h), (g, h, f), (h, f, g)]]
    assert min(abs(term) for term in terms) > 0.01
    assert sum(terms) == pytest.approx(0, abs=1e-14)


def test_the_two_matrices_are_inverse_up_to_sign_for_pytrees():
    def state(c):
        return {"x": c["size"] * jnp.cos(c["phase"])}, {"x": -c["size"] * jnp.sin(c["phase"])}

    def constants(q, p):
        return {"phase": jnp.arctan2(-p["x"], q["x"]), "size": jnp.hypot(q["x"], p["x"])}

    c = {"phase": 0.4, "size": 3}
    lagrange = dm.lagrange_brackets(state, c)
    np.testing.assert_allclose(lagrange, [[0, 3], [-3, 0]], atol=1e-15)
    product = lagrange @ dm.poisson_brackets(constants, *state(c))
    np.testing.assert_allclose(product, -np.eye(2), atol=1e-15)


def test_mismatched_momenta_are_refused():
    with pytest.raises(dm.InputError, match=r"p has shape \(2,\)"):
        dm.poisson_brackets(jnp.append, Q, P[:2])
