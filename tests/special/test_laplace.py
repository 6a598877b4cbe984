import jax
import mpmath
import numpy as np
import pytest

from diffmech import InputError
from diffmech.special import laplace_coefficient


def exact(s, j, alpha):
    if alpha > 1:
        return alpha ** (-2 * s) * exact(s, j, 1 / alpha)
    return (
        2
        * mpmath.rf(s, j)
        / mpmath.factorial(j)
        * alpha**j
        * mpmath.hyp2f1(s, s + j, j + 1, alpha**2)
    )


@pytest.mark.parametrize(
    ("orders", "derivative"), [([0, 1, 4], 0), ([0, 2, 3], 2), ([0, 7, 60], 0)]
)
def test_against_the_hypergeometric_form(orders, derivative):
    alphas = [1e-5, 0.3, 0.5445, 0.749, 0.751, 0.95, 0.9833, 0.9834, 0.999, 1 - 1e-9, 1.5]
    s, j, alpha = (x.ravel() for x in np.meshgrid([0.5, 1.5, 2.5], orders, alphas))
    with mpmath.workdps(40):
        expected = [
            float(mpmath.diff(lambda x, s=s, j=j: exact(s, j, x), mpmath.mpf(x), derivative))
            for s, j, x in zip(s.tolist(), j.tolist(), alpha.tolist(), strict=True)
        ]
    np.testing.assert_allclose(laplace_coefficient(s, j, alpha, derivative), expected, rtol=1e-12)


def test_lagranges_recurrences():
    """Article 98, whose constant terms are half of ours."""
    z = 0.6
    (a0, a1, _), (b0, b1, b2) = (laplace_coefficient(s, [0, 1, 2], z) for s in (0.5, 1.5))
    total = 1 + z * z
    expected = [total * b0 / 2 - z * b1, 2 * z * b0 - total * b1, 2 * total * b1 - 3 * z * b0]
    np.testing.assert_allclose([a0 / 2, a1, z * b2], expected, rtol=1e-13)


def test_derivatives_in_s_and_at_zero():
    by_s, by_alpha = jax.vmap(
        jax.grad(lambda s, x: laplace_coefficient(s, 1, x), (0, 1)), (None, 0)
    )(1.5, np.array([0.0, 0.4, 0.9]))
    expected = [float(mpmath.diff(lambda s, x=x: exact(s, 1, x), 1.5)) for x in (0.0, 0.4, 0.9)]
    np.testing.assert_allclose(by_s, expected, rtol=1e-11)
    assert by_alpha[0] == 3


@pytest.mark.parametrize(("j", "alpha", "words"), [(1, 1.0, "not 1"), (0.5, 0.3, "whole numbers")])
def test_refusals(j, alpha, words):
    with pytest.raises(InputError, match=words):
        laplace_coefficient(0.5, j, alpha)
