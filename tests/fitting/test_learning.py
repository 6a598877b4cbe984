import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffmech as dm
from diffmech.fitting import fit_trajectory


def double_pendulum(t, q, v, p):
    kinetic = (1 + p["m"]) * v[0] ** 2 / 2 + p["m"] * (
        v[1] ** 2 / 2 + v[0] * v[1] * jnp.cos(q[0] - q[1])
    )
    return kinetic + p["g"] * ((1 + p["m"]) * jnp.cos(q[0]) + p["m"] * jnp.cos(q[1]))


@pytest.mark.rare
def test_multiple_shooting_fits_a_chaotic_record_within_its_sigmas():
    system, truth, ts = (
        dm.Lagrangian(double_pendulum),
        {"g": 9.8, "m": 0.7},
        np.linspace(0, 20, 801),
    )
    path = dm.integrate(system, np.array([2.2, 2.8]), np.zeros(2), ts, truth)
    nearby = dm.integrate(system, np.array([2.2, 2.8 + 1e-6]), np.zeros(2), ts, truth)
    assert np.abs(nearby.q - path.q).max() > 0.1  # so that one long shot would be hopeless
    seen = path.q + 0.02 * np.random.default_rng(0).normal(size=path.q.shape)
    fit = fit_trajectory(system, {"g": 8, "m": 1}, ts, seen, 0.02, segments=50)
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.sigmas[name] < 0.01 * value
    assert fit.chi2 == pytest.approx(seen.size, rel=0.1)
    assert np.std(fit.q - path.q) < 0.005


@pytest.mark.rare
def test_a_constrained_system_in_one_segment_and_the_derivative_in_the_data():
    system = dm.Lagrangian(
        lambda t, q, v, g: v @ v / 2 - g * q[1], holonomic=lambda t, q, g: q @ q - 1
    )
    ts = np.linspace(0, 2, 41)
    seen = dm.integrate(system, np.array([0.6, -0.8]), np.zeros(2), ts, 9.8).q
    gravity = lambda stretch: fit_trajectory(system, 9.0, stretch * ts, seen, 0.01).params
    assert jax.jvp(gravity, (1.0,), (1.0,)) == pytest.approx((9.8, -19.6), rel=1e-6)


def test_bad_records_are_refused():
    system, ts = dm.Lagrangian(double_pendulum), np.arange(9.0)
    for q, segments, words in [
        (np.ones((8, 2)), 1, "first axis"),
        (np.ones((9, 2)), 5, "1 to 4"),
        (np.full((9, 2), np.nan), 1, "missing rows"),
    ]:
        with pytest.raises(dm.InputError, match=words):
            fit_trajectory(system, {"g": 8, "m": 1}, ts, q, 0.1, segments=segments)


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, t, q, v, args):
        return v**2 / 2 + self.layers(jnp.stack([q, v]))


@pytest.mark.rare
def test_a_network_learns_a_pendulum_through_the_integrator():
    pendulum = dm.Lagrangian(lambda t, q, v, args: v**2 / 2 + jnp.cos(q))
    starts = np.random.default_rng(0).uniform(-2, 2, (2, 64))

    def ends(system, q, v):
        path = dm.integrate(system, q, v, [0, 0.4], solver=diffrax.Heun(), dt=0.1)
        return jnp.stack([path.q[-1], path.v[-1]])

    seen = jax.vmap(lambda q, v: ends(pendulum, q, v))(*starts)
    loss = lambda system: jnp.mean((jax.vmap(lambda q, v: ends(system, q, v))(*starts) - seen) ** 2)
    system = dm.Lagrangian(Network(eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))))
    optimizer = optax.adam(0.02)

    @eqx.filter_jit
    def step(system, memory):
        value, slope = eqx.filter_value_and_grad(loss)(system)
        update, memory = optimizer.update(slope, memory)
        return eqx.apply_updates(system, update), memory, value

    memory, losses = optimizer.init(eqx.filter(system, eqx.is_array)), []
    for _ in range(400):
        system, memory, value = step(system, memory)
        losses.append(value)
    assert losses[-1] < losses[0] / 1000
    assert system.acceleration(0.0, 1.0, 0.5) == pytest.approx(-np.sin(1), abs=0.02)
