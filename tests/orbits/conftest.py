import mpmath as mp
import numpy as np
import pytest


def _solve(function, slope, low, high):
    """The root of an increasing function, to the working precision."""
    x = (low + high) / 2
    for _ in range(2000):
        value = function(x)
        low, high = (x, high) if value < 0 else (low, x)
        step = value / slope(x)
        if abs(step) < mp.mpf(10) ** (50 - mp.mp.dps):
            return x - step
        x = x - step if low < x - step < high else (low + high) / 2
    raise AssertionError("the reference did not converge")


def _propagate(*inputs):
    """Eccentric and hyperbolic anomalies, sharing no formula with the universal variables."""
    r, v, dt = np.array(inputs[:3]), np.array(inputs[3:6]), inputs[6]
    mu = inputs[7] * (1 + mp.mpf(10) ** -70)  # makes a parabola a very long ellipse
    distance = mp.sqrt(r @ r)
    a = 1 / (2 / distance - v @ v / mu)
    n = mp.sqrt(mu / abs(a) ** 3)
    e_cos, e_sin = 1 - distance / a, r @ v / mp.sqrt(mu * abs(a))
    if a > 0:
        sign, cos, sin = 1, mp.cos, mp.sin
        e, start = mp.hypot(e_cos, e_sin), mp.atan2(e_sin, e_cos)
        mean = start - e_sin + n * dt
        low, high = mean - 1.5, mean + 1.5
    else:
        sign, cos, sin = -1, mp.cosh, mp.sinh
        e = mp.sqrt(e_cos**2 - e_sin**2)
        start = mp.asinh(e_sin / e)
        mean = e_sin - start + n * dt
        low, high = mp.asinh(mean / e) - 3, mp.asinh(mean / e) + 3
    end = _solve(
        lambda x: sign * (x - e * sin(x)) - mean, lambda x: sign * (1 - e * cos(x)), low, high
    )
    swept, new_distance = end - start, a * (1 - e * cos(end))
    f, g = 1 - a / distance * (1 - cos(swept)), dt - sign * (swept - sin(swept)) / n
    f_rate = -mp.sqrt(mu * abs(a)) * sin(swept) / (distance * new_distance)
    g_rate = 1 - a / new_distance * (1 - cos(swept))
    return np.concatenate([r * f + v * g, r * f_rate + v * g_rate])


@pytest.fixture(scope="session")
def exact():
    """The state after `(r, v, dt, mu)`, given as eight numbers, or a derivative along directions.

    Derivatives are nested central differences in 250-digit arithmetic.
    """

    def differentiate(x, directions):
        if not directions:
            return _propagate(*x)
        step = mp.mpf(10) ** -30
        shift = np.array([mp.mpf(float(d)) * step for d in directions[0]])
        ahead, behind = (differentiate(y, directions[1:]) for y in (x + shift, x - shift))
        return (ahead - behind) / (2 * step)

    def evaluate(inputs, *directions):
        with mp.workdps(250):
            x = np.array([mp.mpf(float(value)) for value in inputs])
            return differentiate(x, directions).astype(float)

    return evaluate
