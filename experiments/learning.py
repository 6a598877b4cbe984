"""Learning from simulated motion: a known model's parameters, or a network as the model."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _figure import new_figure, save

import diffmech as dm

rng = np.random.default_rng(0)


def double_pendulum(t: Any, q: Any, v: Any, p: Any) -> Any:
    lower = v[1] ** 2 / 2 + v[0] * v[1] * jnp.cos(q[0] - q[1]) + p["g"] * jnp.cos(q[1])
    return (1 + p["m"]) * (v[0] ** 2 / 2 + p["g"] * jnp.cos(q[0])) + p["m"] * lower


system, truth, ts = dm.Lagrangian(double_pendulum), {"g": 9.8, "m": 0.7}, np.linspace(0, 20, 801)
seen = dm.integrate(system, np.array([2.2, 2.8]), np.zeros(2), ts, truth).q
seen += rng.normal(0, 0.02, seen.shape)
fit = dm.fitting.fit_trajectory(system, {"g": 8, "m": 1}, ts, seen, 0.02, segments=50)
for name, value in truth.items():
    print(f"{name} = {fit.params[name]:.5f} ± {fit.sigmas[name]:.5f}; truly {value}")
print(f"χ² = {fit.chi2:.0f} for {seen.size} measurements")


class Network(eqx.Module):
    """A unit mass to begin with, so that the first mass matrix is regular."""

    layers: eqx.nn.MLP

    def __call__(self, t: Any, q: Any, v: Any, args: Any) -> Any:
        return v**2 / 2 + self.layers(jnp.stack([q, v]))


def ends(system: dm.Lagrangian) -> Any:
    def end(q: Any, v: Any) -> Any:
        path = dm.integrate(system, q, v, [0, 0.4], solver=diffrax.Heun(), dt=0.1)
        return jnp.append(path.q[-1], path.v[-1])

    return jax.vmap(end)(*starts)


@eqx.filter_jit
def step(model: dm.Lagrangian, memory: Any) -> tuple[dm.Lagrangian, Any]:
    slope = eqx.filter_grad(lambda model: jnp.mean((ends(model) - targets) ** 2))(model)
    update, memory = optimizer.update(slope, memory)
    return eqx.apply_updates(model, update), memory


starts = rng.uniform(-2, 2, (2, 64))
targets = ends(dm.Lagrangian(lambda t, q, v, args: v**2 / 2 + jnp.cos(q)))
model = dm.Lagrangian(Network(eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))))
optimizer = optax.adam(0.02)
memory = optimizer.init(eqx.filter(model, eqx.is_array))
for _ in range(400):
    model, memory = step(model, memory)
angles = np.linspace(-2, 2, 25)
learned = jax.vmap(lambda q: model.acceleration(0.0, q, 0.0))(angles)
print(f"the network's acceleration is off by {np.abs(learned + np.sin(angles)).max():.3f} at most")

figure, (left, right) = new_figure(2)
left.plot(ts[::8], seen[::8, 0], ".", color="0.5", label="every 8th simulated measurement")
left.plot(ts, fit.q[:, 0], label="fit")
left.set(xlabel="t", ylabel="upper angle", title="A chaotic record, in 50 segments")
left.legend()
right.plot(angles, -np.sin(angles), label="pendulum")
right.plot(angles, learned, ".", label="network")
right.set(xlabel="q", ylabel="acceleration", title="A learned Lagrangian")
right.legend()
save(figure, "learning")
