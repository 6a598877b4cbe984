import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from diffmech.special import stumpff

MAGNITUDES = [
    1e-300,
    1e-20,
    1e-8,
    1e-3,
    0.5,
    2.4,
    5,
    8.999999,
    9,
    9.87,
    15.9,
    16,
    24.9,
    25,
    35.9,
    36,
    39.5,
    1e3,
    4e5,
]
Z = np.array([0, *MAGNITUDES, *(-m for m in MAGNITUDES), 1e9, 4e13])


def exact(k, order, z):
    """A derivative of c_k, from its hypergeometric form 1F2(1; (k+1)/2, (k+2)/2; -z/4) / k!."""
    with mp.workdps(50):
        b1, b2 = mp.mpf(k + 1) / 2, mp.mpf(k + 2) / 2
        factor = mp.factorial(order) / (mp.rf(b1, order) * mp.rf(b2, order) * (-4) ** order)
        series = mp.hyp1f2(1 + order, b1 + order, b2 + order, -mp.mpf(float(z)) / 4)
        return float(factor * series / mp.factorial(k))


def errors_in_eps(values, order, zs):
    """Errors relative to the value plus what one rounding of z does to it."""
    value, slope = (
        np.array([[exact(k, n, z) for k in range(4)] for z in zs]) for n in (order, order + 1)
    )
    scale = np.abs(value) + np.abs(zs[:, None] * slope)
    return np.abs(values - value) / scale / np.finfo(values.dtype).eps


def stacked(z):
    return jnp.stack(stumpff(z), axis=-1)


def test_values_are_right_to_rounding():
    assert errors_in_eps(stacked(Z), 0, Z).max() < 4


@pytest.mark.parametrize(
    ("transforms", "bound"),
    [
        ([jax.jacfwd], 8),
        ([jax.jacrev], 8),
        ([jax.jacrev, jax.jacfwd], 16),
        ([jax.jacrev, jax.jacrev, jax.jacfwd], 32),
    ],
)
def test_derivatives(transforms, bound):
    function = stacked
    for transform in transforms:
        function = transform(function)
    assert errors_in_eps(jax.jit(jax.vmap(function))(Z), len(transforms), Z).max() < bound


def test_fourth_derivative_at_zero():
    function = stacked
    for _ in range(4):
        function = jax.jacfwd(function)
    expected = [exact(k, 4, 0) for k in range(4)]
    np.testing.assert_allclose(jax.jit(function)(0.0), expected, rtol=1e-15)


def test_float32_stays_float32():
    z = np.array([0, 1e-3, -2, 8.9, -8.9, 30, -30], np.float32)
    values = stacked(z)
    assert values.dtype == np.float32
    assert errors_in_eps(values, 0, z).max() < 4


def test_integers_and_lists_become_the_default_float():
    assert stacked(0).tolist() == [1, 1, 1 / 2, 1 / 6]
    assert stacked([[1, 2]]).shape == (1, 2, 4)
    assert stacked([[1, 2]]).dtype == np.float64
